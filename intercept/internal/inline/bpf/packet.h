// Reading a packet as far as the TCP connection that it belongs to, or speaks of.
#pragma once
#include "tables.h"

#define ETHERNET 14
#define IPV4 net16(0x0800)
#define IPV6 net16(0x86dd)

enum { HOP_BY_HOP = 0, ICMP = 1, TCP = 6, ROUTING = 43, FRAGMENT = 44, AUTH = 51, ICMP6 = 58, OPTIONS = 60 };
enum { FIN = 1, SYN = 2, RST = 4, ACK = 16 };
enum { ECN_BITS = 3, CONGESTED = 3 }; // in the type of service
enum { WHOLE, FIRST_FRAGMENT, LATER_FRAGMENT };

struct ipv4 {
	u8 version_length, tos;
	u16 length, id, fragment;
	u8 ttl, protocol;
	u16 checksum;
	u32 source, destination;
};

struct ipv6 {
	u32 version_class_label;
	u16 length;
	u8 next, hops;
	struct address source, destination;
};

struct tcp {
	u16 port[2]; // source, destination
	u32 seq, ack;
	u8 length, flags;
	u16 window, checksum, urgent;
};

struct packet {
	struct datagram ip;
	struct tcp tcp;
	u32 transport_at, end;
	u32 flow_label; // zero in IPv4
	u8 protocol, ttl, tos, part;
	bool odd;   // it has options or extension headers, or is a fragment or an error
	bool error; // an ICMP error: ip and tcp are those of the packet that it quotes
};

INLINE u32 header_length(const struct tcp *tcp) { return (tcp->length >> 4) * 4; }

INLINE u32 payload_at(const struct packet *p) { return p->transport_at + header_length(&p->tcp); }

INLINE u32 payload_length(const struct packet *p) { return p->end - payload_at(p); }

INLINE void take_ipv4(struct __sk_buff *skb, u32 at, const struct ipv4 *ip, struct packet *p) {
	p->ip.source = (struct address){{0, 0, net32(0xffff), ip->source}};
	p->ip.destination = (struct address){{0, 0, net32(0xffff), ip->destination}};
	p->ip.id = ip->id;
	p->transport_at = at + (ip->version_length & 15) * 4;
	p->end = ip->length ? at + net16(ip->length) : skb->len; // offloaded packets can outgrow the field
	p->protocol = ip->protocol, p->ttl = ip->ttl, p->tos = ip->tos;
	p->part = ip->fragment & net16(0x1fff) ? LATER_FRAGMENT : ip->fragment & net16(0x2000) ? FIRST_FRAGMENT : WHOLE;
	p->odd = ip->version_length != 0x45 || p->part != WHOLE;
}

INLINE bool read_ipv4(struct __sk_buff *skb, u32 at, struct packet *p) {
	struct ipv4 ip;
	if (load_bytes(skb, at, &ip, sizeof ip) || ip.version_length < 0x45 || ip.version_length > 0x4f)
		return false;
	take_ipv4(skb, at, &ip, p);
	return true;
}

INLINE bool is_extension(u8 next) {
	return next == HOP_BY_HOP || next == ROUTING || next == FRAGMENT || next == AUTH || next == OPTIONS;
}

SEPARATE int read_ipv6(struct __sk_buff *skb, u32 at, struct packet *p) {
	struct ipv6 ip;
	if (!p || load_bytes(skb, at, &ip, sizeof ip) || net32(ip.version_class_label) >> 28 != 6)
		return false;
	p->ip.source = ip.source, p->ip.destination = ip.destination;
	p->transport_at = at + sizeof ip;
	p->end = ip.length ? p->transport_at + net16(ip.length) : skb->len;
	p->protocol = ip.next, p->ttl = ip.hops, p->tos = net32(ip.version_class_label) >> 20;
	p->flow_label = net32(ip.version_class_label) & 0xfffff;
	p->part = WHOLE, p->odd = false;
	for (int i = 0; i < 6 && is_extension(p->protocol) && p->part != LATER_FRAGMENT; i++) {
		struct {
			u8 next, length;
			u16 fragment;
			u32 id;
		} header;
		if (load_bytes(skb, p->transport_at, &header, sizeof header))
			return false;
		if (p->protocol == FRAGMENT) {
			p->part = header.fragment & net16(0xfff8) ? LATER_FRAGMENT : FIRST_FRAGMENT;
			p->ip.id = header.id, header.length = 0;
		}
		p->transport_at += 8 + header.length * (p->protocol == AUTH ? 4 : 8);
		p->protocol = header.next, p->odd = true;
	}
	return true;
}

INLINE bool read_ip(struct __sk_buff *skb, u32 at, struct packet *p) {
	return skb->protocol == IPV4 ? read_ipv4(skb, at, p) : skb->protocol == IPV6 && read_ipv6(skb, at, p);
}

INLINE bool is_icmp_error(struct __sk_buff *skb, const struct packet *p) {
	u8 type;
	if (p->protocol != (skb->protocol == IPV4 ? ICMP : ICMP6) || p->part == LATER_FRAGMENT ||
	    load_bytes(skb, p->transport_at, &type, 1))
		return false;
	return p->protocol == ICMP ? type == 3 || type == 11 || type == 12 : type >= 1 && type <= 4;
}

INLINE bool is_whole_segment(const struct packet *p) {
	return header_length(&p->tcp) >= sizeof p->tcp && payload_at(p) <= p->end;
}

SEPARATE int read_any_packet(struct __sk_buff *skb, u32 at, struct packet *p) {
	if (!p || !read_ip(skb, at, p) || p->end > skb->len)
		return false;
	p->error = false;
	if (p->protocol == TCP && p->part != LATER_FRAGMENT)
		return !load_bytes(skb, p->transport_at, &p->tcp, sizeof p->tcp) && is_whole_segment(p);

	p->tcp = (struct tcp){};
	if (p->protocol == TCP) {
		struct datagram key = p->ip; // Linux 6.1 takes no key from a caller's memory
		u32 *ports = map_lookup(&fragments, &key);
		if (ports)
			__builtin_memcpy(p->tcp.port, ports, sizeof *ports);
		return ports != 0;
	}
	// An error need quote no more than the ports and the sequence number.
	if (!is_icmp_error(skb, p) || !read_ip(skb, p->transport_at + 8, p) || p->protocol != TCP ||
	    p->part == LATER_FRAGMENT || load_bytes(skb, p->transport_at, &p->tcp, offsetof(struct tcp, ack)))
		return false;
	p->error = p->odd = true, p->part = WHOLE;
	return true;
}

// read_packet is false for what has nothing to do with TCP, or is cut short. The usual
// packet is read in place, with no call. Where the processor needs aligned reads, the verifier
// allows that only behind an Ethernet header, so a packet without one is copied.
INLINE bool read_packet(struct __sk_buff *skb, u32 at, struct packet *p) {
	struct ipv4 *ip = (void *)(long)skb->data + at;
	struct tcp *tcp = (void *)(ip + 1);
	if (at != ETHERNET || skb->protocol != IPV4 || (void *)(tcp + 1) > (void *)(long)skb->data_end ||
	    ip->version_length != 0x45 || ip->protocol != TCP || ip->fragment & net16(0x3fff))
		return read_any_packet(skb, at, p);
	take_ipv4(skb, at, ip, p);
	p->tcp = *tcp, p->error = false;
	return p->end <= skb->len && is_whole_segment(p);
}

// flow_of names a packet's connection. An error travels against what it quotes.
INLINE void flow_of(const struct packet *p, enum side from, struct flow *flow) {
	if ((from == INSIDE) != p->error)
		*flow = (struct flow){{p->ip.source, p->ip.destination}, {p->tcp.port[0], p->tcp.port[1]}};
	else
		*flow = (struct flow){{p->ip.destination, p->ip.source}, {p->tcp.port[1], p->tcp.port[0]}};
}

INLINE void remember_fragment(const struct packet *p) {
	if (p->part == FIRST_FRAGMENT)
		map_update(&fragments, &p->ip, p->tcp.port, 0);
}
