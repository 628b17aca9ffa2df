"""The reply to one DNS query from a guest. The query is untrusted."""

import random
from collections.abc import Sequence

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.opcode
import dns.rcode
import dns.rdataclass
import dns.rdatatype
import dns.rrset

from swarm.overlay.directory import View
from swarm.overlay.resolvers import Resolvers

LARGEST_QUERY = 1024  # a question is 259 bytes at most; the rest is room for EDNS options

_TTL = 5
_REVERSE_ZONE = ".in-addr.arpa"
_PLAIN_UDP_SIZE = 512
_EDNS_UDP_SIZE = 1232
_TCP_SIZE = 8192  # some 500 addresses; more would hold up the event loop
_RECORD_SIZE = 16  # an A record whose name points back at the question


def _response(query: dns.message.Message, code: dns.rcode.Rcode) -> dns.message.Message:
    response = dns.message.make_response(query, recursion_available=True, our_payload=_EDNS_UDP_SIZE, pad=0)
    response.set_rcode(code)
    return response


def _own_answer(query: dns.message.Message, addresses: Sequence[str], over_tcp: bool) -> bytes:
    question = query.question[0]
    response = _response(query, dns.rcode.NOERROR)
    response.flags |= dns.flags.AA
    if addresses and question.rdtype in (dns.rdatatype.A, dns.rdatatype.ANY):
        size = _TCP_SIZE if over_tcp else min(max(query.payload, _PLAIN_UDP_SIZE), _EDNS_UDP_SIZE)
        room = (size - len(response.to_wire())) // _RECORD_SIZE
        # As many as fit, even when truncated: older musl never asks again over TCP.
        chosen = random.sample(addresses, min(room, len(addresses)))
        if len(chosen) < len(addresses) and not over_tcp:
            response.flags |= dns.flags.TC
        response.answer.append(dns.rrset.from_text_list(question.name, _TTL, "IN", "A", chosen))
    return response.to_wire(max_size=_TCP_SIZE)


def _reverse_answer(query: dns.message.Message, name: str) -> bytes | None:
    try:
        target = dns.name.from_text(name)
    except dns.exception.DNSException:  # a VM's name may be longer than DNS allows
        return None
    response = _response(query, dns.rcode.NOERROR)
    response.flags |= dns.flags.AA
    response.answer.append(dns.rrset.from_text(query.question[0].name, _TTL, "IN", "PTR", target.to_text()))
    return response.to_wire(max_size=_TCP_SIZE)


async def answer(wire: bytes, view: View, resolvers: Resolvers, *, over_tcp: bool) -> bytes | None:
    """None for what deserves no reply."""
    if len(wire) > LARGEST_QUERY:
        return None
    try:
        query = dns.message.from_wire(wire)
    except dns.exception.DNSException:
        return None
    if query.flags & dns.flags.QR or query.opcode() != dns.opcode.QUERY or len(query.question) != 1:
        return None
    question = query.question[0]
    name = question.name.to_text(omit_final_dot=True).lower()
    if question.rdclass == dns.rdataclass.IN:
        if (addresses := view.addresses_of(name)) is not None:
            return _own_answer(query, addresses, over_tcp)
        if question.rdtype == dns.rdatatype.PTR and name.endswith(_REVERSE_ZONE):
            owner = view.name_of(".".join(reversed(name.removesuffix(_REVERSE_ZONE).split("."))))
            if owner and (reply := _reverse_answer(query, owner)):
                return reply
    if not view.reaches_outside:
        return _response(query, dns.rcode.NXDOMAIN).to_wire()
    if reply := await resolvers.ask(wire, over_tcp=over_tcp):
        return reply
    # No public name looks like "web" or "web.1". That matters, since musl waits out a SERVFAIL.
    could_be_public = "." in name and not name.rpartition(".")[2].isdigit()
    return _response(query, dns.rcode.SERVFAIL if could_be_public else dns.rcode.NXDOMAIN).to_wire()
