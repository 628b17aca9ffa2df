#include <errno.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <net/route.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "system.h"

enum { MAC_SIZE = 6 };

static struct sockaddr ipv4(uint32_t address) {
    union {
        struct sockaddr_in in;
        struct sockaddr any;
    } converted = {.in = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(address)}};
    return converted.any;
}

static bool change(int control, const char *name, int operation, struct ifreq request) {
    snprintf(request.ifr_name, sizeof request.ifr_name, "%s", name);
    return ioctl(control, operation, &request) == 0;
}

static bool bring_up(int control, const char *name) {
    return change(control, name, SIOCSIFFLAGS, (struct ifreq){.ifr_flags = IFF_UP | IFF_MULTICAST});
}

static bool add_route(int control, struct rtentry route) {
    route.rt_flags |= RTF_UP;
    return ioctl(control, SIOCADDRT, &route) == 0 || errno == EEXIST;
}

static bool add_routes(int control, char *name, int index, Slice interface) {
    for (Slice rest = interface, network; field_next(&rest, TAG_ON_LINK, &network);) {
        struct rtentry on_link = {
            .rt_dev = name,
            .rt_dst = ipv4(field_number(network, TAG_ADDRESS)),
            .rt_genmask = ipv4(field_number(network, TAG_NETMASK)),
        };
        if (!add_route(control, on_link))
            return false;
    }
    uint32_t gateway = field_number(interface, TAG_GATEWAY);
    struct rtentry fallback = {
        .rt_dev = name,
        .rt_dst = ipv4(0),
        .rt_genmask = ipv4(0),
        .rt_gateway = ipv4(gateway),
        .rt_flags = RTF_GATEWAY,
        .rt_metric = index + 1, /* the first interface with a gateway wins */
    };
    return !gateway || add_route(control, fallback);
}

static bool configure_interface(int control, int index, Slice interface, Failure *failure) {
    char name[IFNAMSIZ], setting[80];
    snprintf(name, sizeof name, "eth%d", index);
    /* Networks carry IPv4 alone. A kernel without IPv6 lacks the setting. */
    snprintf(setting, sizeof setting, "/proc/sys/net/ipv6/conf/%s/disable_ipv6", name);
    write_text(setting, "1");

    Slice mac = field_bytes(interface, TAG_MAC);
    struct ifreq hardware = {.ifr_hwaddr.sa_family = ARPHRD_ETHER};
    memcpy(hardware.ifr_hwaddr.sa_data, mac.bytes, mac.size == MAC_SIZE ? MAC_SIZE : 0);
    struct ifreq mtu = {.ifr_mtu = field_number(interface, TAG_MTU)};
    struct ifreq address = {.ifr_addr = ipv4(field_number(interface, TAG_ADDRESS))};
    struct ifreq netmask = {.ifr_netmask = ipv4(field_number(interface, TAG_NETMASK))};
    if (!change(control, name, SIOCSIFHWADDR, hardware) || !change(control, name, SIOCSIFMTU, mtu) ||
        !change(control, name, SIOCSIFADDR, address) || !change(control, name, SIOCSIFNETMASK, netmask) ||
        !bring_up(control, name))
        return fail_errno(failure, "cannot configure %s", name);
    return add_routes(control, name, index, interface) || fail_errno(failure, "cannot route via %s", name);
}

bool network_configure(Slice contract, Failure *failure) {
    /* As in Docker, any user may bind a low port, and ping. */
    if (!write_text("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0") ||
        !write_text("/proc/sys/net/ipv4/ping_group_range", "0 2147483647"))
        return fail_errno(failure, "cannot open low ports to all users");

    int control = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), index = 0;
    bool configured = bring_up(control, "lo") || fail_errno(failure, "cannot configure lo");
    for (Slice rest = contract, interface; configured && field_next(&rest, TAG_INTERFACE, &interface);)
        configured = configure_interface(control, index++, interface, failure);
    close_once(&control);
    return configured;
}
