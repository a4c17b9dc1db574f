// The programs that carry a link's packets between an inside interface and the
// namespace. scripts/bpf compiles them.
#include "handshake.h"
#include "reset.h"

// An offer that the process has not decided by then crosses untaken.
#define OFFER_NS 500000000
#define OFFER_PACKETS 32

// On the cable, the last byte of the source MAC says what a frame is.
enum { ORDINARY, HELD };
// Held frames have a type of their own, so the process gets them and no socket does.
#define HELD_TYPE net16(0x88b5)

struct cable_header {
	u8 destination[6], source[4], from, kind;
	u16 type;
};

INLINE int to_cable(struct __sk_buff *skb, u32 ip_at, enum side from, struct link *link, u8 kind) {
	struct cable_header header = {{2, 'g', 'w', 'p'}, {2, 'g', 'w', 'p'}, from, kind, kind == HELD ? HELD_TYPE : skb->protocol};
	note_path(skb, ip_at, &link->path[from]);
	if ((!ip_at && change_head(skb, ETHERNET, 0)) || store_bytes(skb, 0, &header, sizeof header, 0))
		return DROP;
	return redirect(cable_ifindex, 0);
}

// give_up lets an offered link cross, unless the process has just decided it.
INLINE void give_up(struct link *link) {
	if (decide(link, PASSED))
		count(LATE);
}

// carry handles a link's packet. The two legs of a taken link drift apart in their
// sequence numbers, so nothing that could be read as data may cross directly.
INLINE int carry(struct __sk_buff *skb, u32 ip_at, const struct packet *p, enum side from, struct link *link) {
	if (link->state == OFFERED) {
		if (!p->odd && !(p->tcp.flags & RST) && link->held++ < OFFER_PACKETS &&
		    now_ns() - link->active_at < OFFER_NS && process_lives())
			return to_cable(skb, ip_at, from, link, HELD);
		give_up(link);
	}
	if (link->state != TAKEN)
		return NEXT;
	if (!process_lives())
		return p->tcp.flags & RST ? NEXT : reset(skb, ip_at, p, from);
	// Repair mode cannot turn ECN on, so congestion is signalled the older way.
	if (!p->error && (p->tos & 3) == 3)
		return DROP;
	remember_fragment(p);
	return to_cable(skb, ip_at, from, link, ORDINARY);
}

INLINE bool has_been_through(struct __sk_buff *skb, enum side from) {
	return from == INSIDE ? skb->tc_index == stamp : skb->ingress_ifindex == cable_ifindex;
}

INLINE int watch(struct __sk_buff *skb, u32 ip_at, enum side from) {
	struct packet p = {};
	struct flow flow;
	// A tagged frame belongs to its VLAN's own interface.
	if ((skb->vlan_present && skb->vlan_tci & 0xfff) || has_been_through(skb, from) || !read_packet(skb, ip_at, &p))
		return NEXT;
	flow_of(&p, from, &flow);
	struct link *link = map_lookup(&links, &flow);

	// Ports are used again. A new SYN crosses, and so does its answer. If that accepts,
	// both ends have left the old link behind.
	if ((p.tcp.flags & (SYN | ACK | RST)) == SYN && (!link || link->syn_seq != net32(p.tcp.seq))) {
		if (link)
			give_up(link);
		begin_handshake(skb, ip_at, &p, from, &flow);
		return NEXT;
	}
	struct handshake *h = 0;
	if (!link || p.error || p.tcp.flags & (SYN | RST))
		h = map_lookup(&handshakes, &flow);
	if (link) {
		if (!h || h->end[!from].syn_seq == link->syn_seq || !answers_syn(&p, from, h))
			return carry(skb, ip_at, &p, from, link);
		if (p.tcp.flags & SYN)
			map_delete(&links, &flow);
	}
	if (!h || p.error || p.part == LATER_FRAGMENT)
		return NEXT;

	enum progress progress = follow(skb, ip_at, &p, from, h);
	if (progress == GREETED && (link = offer(&flow, from, h)))
		return to_cable(skb, ip_at, from, link, HELD);
	if (progress != GOING_ON)
		map_delete(&handshakes, &flow);
	return NEXT;
}

SECTION("tc") int ethernet_in(struct __sk_buff *skb) { return watch(skb, ETHERNET, INSIDE); }
SECTION("tc") int ethernet_out(struct __sk_buff *skb) { return watch(skb, ETHERNET, OUTSIDE); }
SECTION("tc") int bare_in(struct __sk_buff *skb) { return watch(skb, 0, INSIDE); }
SECTION("tc") int bare_out(struct __sk_buff *skb) { return watch(skb, 0, OUTSIDE); }

INLINE int put_back(struct __sk_buff *skb, const struct packet *p, enum side from, struct link *link, u8 kind) {
	if (link->state == TAKEN && kind == HELD)
		return redirect(skb->ifindex, 0); // to the sockets that now exist for it
	if (link->state != (kind == HELD ? PASSED : TAKEN))
		return DROP;
	struct path *path = &link->path[from];
	remember_fragment(p);
	link->active_at = now_ns();
	skb->mark = path->mark, skb->priority = path->priority, skb->tc_index = stamp;
	if (store_bytes(skb, 0, path->macs, sizeof path->macs, 0))
		return DROP;
	return redirect(path->ifindex, from == INSIDE ? TO_INGRESS : 0);
}

// from_cable takes what the namespace sends: its sockets' packets, and the held
// frames that the process returns. Nothing else reaches the router from there.
SECTION("tc") int from_cable(struct __sk_buff *skb) {
	struct cable_header header;
	struct packet p = {};
	struct flow flow;
	struct link *link;
	if (load_bytes(skb, 0, &header, sizeof header) || !read_packet(skb, ETHERNET, &p) || p.error)
		return DROP;
	flow_of(&p, INSIDE, &flow);
	if ((link = map_lookup(&links, &flow)))
		return put_back(skb, &p, INSIDE, link, header.kind);
	flow_of(&p, OUTSIDE, &flow);
	if ((link = map_lookup(&links, &flow)))
		return put_back(skb, &p, OUTSIDE, link, header.kind);
	return DROP;
}

struct verdict {
	u8 ethernet[ETHERNET + 2]; // the kernel runs no program on less
	struct flow flow;
	u32 syn_seq, state;
};

// settle is run by the process, which has no atomic exchange on a table of its own.
// It returns whether the verdict stands.
SECTION("tc") int settle(struct __sk_buff *skb) {
	struct verdict v;
	if (load_bytes(skb, 0, &v, sizeof v))
		return false;
	struct link *link = map_lookup(&links, &v.flow);
	return link && link->syn_seq == v.syn_seq && decide(link, v.state);
}
