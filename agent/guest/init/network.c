#include "network.h"

#include <errno.h>
#include <linux/fib_rules.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

enum { MAC_SIZE = 6, MAX_CARDS = 16, FIRST_TABLE = 100 };

typedef struct {
    char name[IFNAMSIZ];
    int link;
    Queue interface; /* its fields; empty while the card is spare */
    bool is_first;
} Card;

typedef struct {
    struct nlmsghdr header;
    struct rtmsg route; /* a rule's header has the same layout */
    struct {
        struct rtattr header;
        uint32_t value;
    } attributes[3];
} RouteMessage;

static Card cards[MAX_CARDS];
static size_t card_count;
static int control, netlink;

static struct sockaddr ipv4(uint32_t address) {
    union {
        struct sockaddr_in in;
        struct sockaddr any;
    } converted = {.in = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(address)}};
    return converted.any;
}

static bool change(const char *name, int operation, struct ifreq request) {
    strcpy(request.ifr_name, name);
    return ioctl(control, operation, &request) == 0;
}

static bool set_flags(const char *name, short flags) {
    return change(name, SIOCSIFFLAGS, (struct ifreq){.ifr_flags = flags | IFF_MULTICAST});
}

static bool rename_card(Card *card, const char *prefix) {
    struct ifreq request = {0};
    snprintf(request.ifr_newname, IFNAMSIZ, "%s%d", prefix, (int)(card - cards));
    if (strcmp(card->name, request.ifr_newname) &&
        !(set_flags(card->name, 0) && change(card->name, SIOCSIFNAME, request)))
        return false;
    strcpy(card->name, request.ifr_newname);
    return true;
}

static RouteMessage route_message(int type, uint8_t table) {
    return (RouteMessage){
        .header = {NLMSG_LENGTH(sizeof(struct rtmsg)), type, NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE, 0, 0},
        .route = {.rtm_family = AF_INET, .rtm_table = table},
    };
}

static void add_attribute(RouteMessage *message, int type, uint32_t value) {
    size_t used = (message->header.nlmsg_len - NLMSG_LENGTH(sizeof message->route)) / RTA_SPACE(sizeof value);
    message->attributes[used].header = (struct rtattr){RTA_LENGTH(sizeof value), type};
    message->attributes[used].value = value;
    message->header.nlmsg_len += RTA_SPACE(sizeof value);
}

static bool submit(const RouteMessage *message) {
    struct {
        struct nlmsghdr header;
        struct nlmsgerr outcome;
    } answer;
    if (write(netlink, message, message->header.nlmsg_len) < 0 || read(netlink, &answer, sizeof answer) < 0)
        return false;
    errno = -answer.outcome.error;
    return !errno || errno == EEXIST;
}

/* `network` has an address and a netmask. With neither, it is the default route. */
static bool add_route(const Card *card, uint8_t table, Slice network, uint32_t gateway) {
    uint32_t netmask = field_number(network, TAG_NETMASK);
    RouteMessage message = route_message(RTM_NEWROUTE, table);
    message.route.rtm_dst_len = __builtin_popcount(netmask);
    message.route.rtm_protocol = RTPROT_BOOT;
    message.route.rtm_scope = gateway ? RT_SCOPE_UNIVERSE : RT_SCOPE_LINK;
    message.route.rtm_type = RTN_UNICAST;
    add_attribute(&message, RTA_DST, htonl(field_number(network, TAG_ADDRESS) & netmask));
    add_attribute(&message, RTA_OIF, card->link);
    if (gateway)
        add_attribute(&message, RTA_GATEWAY, htonl(gateway));
    return submit(&message);
}

static Slice interface_of(const Card *card) {
    return (Slice){card->interface.memory, card->interface.size};
}

static uint8_t table_of(const Card *card) {
    return card->is_first ? RT_TABLE_MAIN : FIRST_TABLE + (card - cards);
}

/* What comes from a card's address leaves by that card: the host drops it on any other. */
static bool change_rule(const Card *card, int type) {
    RouteMessage message = route_message(type, table_of(card));
    message.route.rtm_src_len = 32;
    message.route.rtm_type = FR_ACT_TO_TBL;
    add_attribute(&message, FRA_SRC, htonl(field_number(interface_of(card), TAG_ADDRESS)));
    add_attribute(&message, FRA_PRIORITY, table_of(card));
    return submit(&message);
}

static bool add_routes(const Card *card) {
    Slice interface = interface_of(card);
    uint8_t table = table_of(card);
    if (!card->is_first && !(add_route(card, table, interface, 0) && change_rule(card, RTM_NEWRULE)))
        return false;
    for (Slice rest = interface, network; field_next(&rest, TAG_ON_LINK, &network);)
        if (!add_route(card, table, network, 0))
            return false;
    uint32_t gateway = field_number(interface, TAG_GATEWAY);
    return !gateway || add_route(card, table, (Slice){0}, gateway);
}

static bool connect_card(Card *card, Slice interface, bool is_first) {
    Slice mac = field_bytes(interface, TAG_MAC);
    struct ifreq hardware = {.ifr_hwaddr.sa_family = ARPHRD_ETHER};
    memcpy(hardware.ifr_hwaddr.sa_data, mac.bytes, mac.size == MAC_SIZE ? MAC_SIZE : 0);
    struct ifreq mtu = {.ifr_mtu = field_number(interface, TAG_MTU)};
    struct ifreq address = {.ifr_addr = ipv4(field_number(interface, TAG_ADDRESS))};
    struct ifreq netmask = {.ifr_netmask = ipv4(field_number(interface, TAG_NETMASK))};
    queue_append(&card->interface, interface.bytes, interface.size);
    card->is_first = is_first;
    return rename_card(card, "eth") && change(card->name, SIOCSIFHWADDR, hardware) &&
           change(card->name, SIOCSIFMTU, mtu) && change(card->name, SIOCSIFADDR, address) &&
           change(card->name, SIOCSIFNETMASK, netmask) && set_flags(card->name, IFF_UP) && add_routes(card);
}

/* Its routes go with its address. */
static void disconnect_card(Card *card) {
    if (!card->interface.size)
        return;
    if (!card->is_first)
        change_rule(card, RTM_DELRULE);
    change(card->name, SIOCSIFADDR, (struct ifreq){.ifr_addr = ipv4(0)});
    set_flags(card->name, 0);
    queue_drop(&card->interface, card->interface.size);
}

/* Empty if the card is to be spare. */
static Slice wanted_of(const Card *card, Slice fields, bool *is_first) {
    *is_first = true;
    for (Slice interface; field_next(&fields, TAG_INTERFACE, &interface); *is_first = false)
        if (field_number(interface, TAG_CARD) == (size_t)(card - cards))
            return interface;
    return (Slice){0};
}

static bool card_matches(const Card *card, Slice fields) {
    bool is_first;
    Slice wanted = wanted_of(card, fields, &is_first), present = interface_of(card);
    if (!wanted.size || wanted.size != present.size)
        return wanted.size == present.size;
    return is_first == card->is_first && memcmp(wanted.bytes, present.bytes, wanted.size) == 0;
}

bool network_matches(Slice fields) {
    for (Card *card = cards; card < cards + card_count; card++)
        if (!card_matches(card, fields))
            return false;
    return true;
}

bool network_configure(Slice fields, Failure *failure) {
    for (Slice rest = fields, interface; field_next(&rest, TAG_INTERFACE, &interface);)
        if (field_number(interface, TAG_CARD) >= card_count)
            return fail(failure, EXIT_SETUP_FAILED, "the VM has too few network cards; restart it");
    /* All that go, before any that comes: the default route may pass from one to another. */
    for (Card *card = cards; card < cards + card_count; card++)
        if (!card_matches(card, fields))
            disconnect_card(card);
    for (Card *card = cards; card < cards + card_count; card++) {
        bool is_first;
        Slice wanted = wanted_of(card, fields, &is_first);
        if (card->interface.size)
            continue;
        if (!(wanted.size ? connect_card(card, wanted, is_first) : rename_card(card, "spare"))) {
            fail_errno(failure, "cannot configure %s", card->name);
            disconnect_card(card);
            return false;
        }
    }
    return true;
}

bool network_start(void) {
    control = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    netlink = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
    for (Card *card = cards; card_count < MAX_CARDS; card++, card_count++) {
        char setting[80];
        snprintf(card->name, sizeof card->name, "eth%zu", card_count);
        if (!(card->link = if_nametoindex(card->name)))
            break;
        /* Networks carry IPv4 alone. A kernel without IPv6 lacks the setting. */
        snprintf(setting, sizeof setting, "/proc/sys/net/ipv6/conf/%s/disable_ipv6", card->name);
        write_text(setting, "1");
        /* The first is nearly always used. What is done for it now is spared every clone. */
        if (!(card_count ? rename_card(card, "spare") : set_flags(card->name, IFF_UP)))
            return false;
    }
    /* As in Docker, any user may bind a low port, and ping. A card speaks ARP for its own address only. */
    return write_text("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0") &&
           write_text("/proc/sys/net/ipv4/ping_group_range", "0 2147483647") &&
           write_text("/proc/sys/net/ipv4/conf/all/arp_ignore", "1") &&
           write_text("/proc/sys/net/ipv4/conf/all/arp_announce", "2") && set_flags("lo", IFF_UP);
}
