// Following a connection from its SYN to its first bytes. Nothing here changes or
// stops a packet.
#pragma once
#include "path.h"

static const char greeting[16] = "GNUTELLA CONNECT";
static const struct handshake no_handshake;

// How far a stream may run ahead of a gap at its start: no Gnutella handshake is longer.
#define AHEAD_MAX 16384

INLINE void copy_header(struct __sk_buff *skb, const struct packet *p, u8 to[TCP_HEADER_MAX]) {
	u64 options = header_length(&p->tcp) - sizeof p->tcp;
	asm volatile("" : "+r"(options)); // or the compiler checks a copy, and the verifier misses the bound
	if (options <= TCP_HEADER_MAX - sizeof p->tcp)
		load_bytes(skb, p->transport_at, to, sizeof p->tcp + options);
}

INLINE void note_segment(struct __sk_buff *skb, const struct packet *p, enum side from, struct handshake *h) {
	struct end *end = &h->end[from];
	if (p->tcp.flags & SYN) {
		end->syn_seq = net32(p->tcp.seq);
		copy_header(skb, p, end->syn);
		end->latest[offsetof(struct tcp, length)] = 0; // none since
	} else {
		copy_header(skb, p, end->latest);
	}
	end->seen_at = now_ns(), end->ttl = p->ttl, end->tos = p->tos;
	// The router's own connections are not ours to take.
	if (p->odd || (from == OUTSIDE && !skb->ingress_ifindex))
		h->unsure = true;
}

INLINE void begin_handshake(struct __sk_buff *skb, const struct packet *p, enum side from, const struct flow *flow) {
	struct handshake *h = map_lookup(&handshakes, flow);
	if (!h || h->opener != from || h->end[from].syn_seq != net32(p->tcp.seq)) {
		map_update(&handshakes, flow, &no_handshake, 0);
		if (!(h = map_lookup(&handshakes, flow)))
			return;
	}
	h->opener = from;
	if (payload_length(p))
		h->syn_data = payload_length(p), h->unsure = true;
	note_segment(skb, p, from, h);
}

// answers_syn reports whether a packet accepts, refuses or quotes the opening SYN.
INLINE bool answers_syn(const struct packet *p, enum side from, const struct handshake *h) {
	u32 seq = h->end[!from].syn_seq;
	if (h->opener == from)
		return false;
	if (p->error)
		return net32(p->tcp.seq) == seq;
	return p->tcp.flags & ACK && p->tcp.flags & (SYN | RST) && net32(p->tcp.ack) - seq - 1 <= h->syn_data;
}

// match_greeting returns where in the greeting a segment ends, or -1 if it differs.
SEPARATE int match_greeting(struct __sk_buff *skb, u32 payload_at, u32 end, u32 offset) {
	u32 at = payload_at - offset;
	for (u32 i = 0; i < sizeof greeting; i++) {
		char c;
		if (i < offset)
			continue;
		if (at + i >= end)
			return i;
		if (load_bytes(skb, at + i, &c, 1) || c != greeting[i])
			return -1;
	}
	return sizeof greeting;
}

enum progress { GOING_ON, GREETED, SOMETHING_ELSE };

// follow takes any segment but the opening SYN. The start of a greeting that is split
// over segments crosses, since it could still be something else.
INLINE enum progress follow(struct __sk_buff *skb, const struct packet *p, enum side from, struct handshake *h) {
	u8 flags = p->tcp.flags;
	if (flags & RST)
		return SOMETHING_ELSE;
	if (flags & SYN) {
		if (!answers_syn(p, from, h))
			return GOING_ON;
		h->answered = true;
	}
	// Of the opener, only the greeting matters, and most connections never send one.
	if (from != h->opener || p->odd)
		note_segment(skb, p, from, h);
	// Once the server has acknowledged more than we know, the client will not send it again.
	if (from != h->opener && !h->unsure && (int)(net32(p->tcp.ack) - h->end[!from].syn_seq - 1) > h->crossed)
		return SOMETHING_ELSE;
	if (!payload_length(p))
		return flags & FIN ? SOMETHING_ELSE : GOING_ON;

	u32 offset = net32(p->tcp.seq) - h->end[from].syn_seq - 1;
	if (from != h->opener || offset > AHEAD_MAX)
		return SOMETHING_ELSE;
	if (offset > h->crossed) {
		u32 reach = offset + payload_length(p);
		if (reach > AHEAD_MAX || flags & FIN)
			return SOMETHING_ELSE;
		if (reach > h->ahead)
			h->ahead = reach;
		return GOING_ON;
	}
	int matched = match_greeting(skb, payload_at(p), p->end, offset);
	if (matched < 0)
		return SOMETHING_ELSE;
	if (matched < (int)sizeof greeting) {
		if (matched > h->crossed)
			h->crossed = matched;
		return GOING_ON;
	}
	if (!h->answered || net32(p->tcp.ack) != h->end[!from].syn_seq + 1)
		h->unsure = true;
	note_segment(skb, p, from, h);
	return GREETED;
}

SEPARATE int in_network(enum network_kind kind, const struct address *address) {
	if (!address)
		return false;
	struct network key = {32 + 128, kind, *address};
	// IPv4 networks are kept apart, or ::/0 would hold them all.
	if (!address->word[0] && !address->word[1] && address->word[2] == net32(0xffff))
		key.kind |= 2;
	return map_lookup(&networks, &key) != 0;
}

INLINE void count_other_port(u16 port) {
	u64 none = 0;
	map_update(&other_ports, &port, &none, NO_EXIST);
	u64 *seen = map_lookup(&other_ports, &port);
	if (seen)
		__sync_fetch_and_add(seen, 1);
	count(OTHER_PORT);
}

// grants_ecn reports whether the header of a SYN's answer agrees to ECN, classic or accurate.
INLINE bool grants_ecn(const u8 header[TCP_HEADER_MAX]) {
	enum { AE = 1, ECE = 64, CWR = 128 };
	return header[offsetof(struct tcp, length)] & AE || header[offsetof(struct tcp, flags)] & (ECE | CWR);
}

INLINE bool is_taken_port(u16 port) {
	u64 index = port / 8;
	// Older verifiers lose a value's bounds in a byte swap, and the compiler would drop the check.
	asm volatile("" : "+r"(index));
	return index < sizeof taken_ports && taken_ports[index] & 1 << port % 8;
}

// offer makes a link of a connection that has been greeted, if it is one to take.
INLINE struct link *offer(const struct flow *flow, enum side opener, const struct handshake *h) {
	const struct address *inside = &flow->address[INSIDE], *outside = &flow->address[OUTSIDE];
	if (!taken_openers[opener] || !in_network(INSIDE_NETWORK, inside) || in_network(INSIDE_NETWORK, outside) ||
	    in_network(EXEMPT_NETWORK, inside) || in_network(EXEMPT_NETWORK, outside))
		return 0;
	u16 port = net16(flow->port[!opener]);
	u64 now = now_ns();
	struct link link = {.active_at = now, .waiting_since = now, .syn_seq = h->end[opener].syn_seq, .ecn = grants_ecn(h->end[!opener].syn)};
	link.dropped_seq[INSIDE] = h->end[INSIDE].syn_seq;
	link.dropped_seq[OUTSIDE] = h->end[OUTSIDE].syn_seq;
	link.path[!opener] = h->server_path;
	skip_bridge_port(&link.path[!opener]);
	if (!is_taken_port(port))
		count_other_port(port);
	else if (h->unsure)
		count(UNSURE);
	else if (!lease_holds())
		count(PAUSED);
	else if (map_update(&links, flow, &link, NO_EXIST))
		count(TABLE_FULL);
	else
		return map_lookup(&links, flow);
	return 0;
}
