// The programs that carry a link's packets between an inside interface and the
// namespace. scripts/bpf compiles them.
#include "handshake.h"
#include "path.h"
#include "reset.h"

// A connection crosses untaken if the process leaves one of its packets waiting for this long,
// or if its Gnutella handshake takes more packets than this.
#define HOLD_NS 500000000
#define HOLD_PACKETS 256

// At most one congestion mark in this many bytes of a stream becomes a loss.
#define BYTES_BETWEEN_DROPS 32768

// On the cable, the last byte of the source MAC says what a frame is.
enum { ORDINARY, HELD };
// Held frames have a type of their own, so the process gets them and no socket does.
#define HELD_TYPE net16(0x88b5)

struct cable_header {
	u8 destination[6], source[4], from, kind;
	u16 type;
};

INLINE int to_cable(struct __sk_buff *skb, u32 ip_at, const struct packet *p, enum side from, struct link *link, u8 kind) {
	struct cable_header header = {{2, 'g', 'w', 'p'}, {2, 'g', 'w', 'p'}, from, kind, kind == HELD ? HELD_TYPE : skb->protocol};
	// An ICMP error comes from another host, and a fragment is hashed without its ports.
	if (!p->error && p->part == WHOLE)
		note_link_path(skb, ip_at, p, &link->path[from]);
	if ((!ip_at && change_head(skb, ETHERNET, 0)) || store_bytes(skb, 0, &header, sizeof header, 0))
		return DROP;
	return redirect(cable_ifindex, 0);
}

// give_up lets an offered link cross, unless the process has just decided it.
INLINE void give_up(struct link *link, enum outcome why) {
	if (decide(link, PASSED))
		count(why);
}

// hold sends a packet of an offered link to the process, or gives the link up if it cannot.
INLINE int hold(struct __sk_buff *skb, u32 ip_at, const struct packet *p, enum side from, struct link *link) {
	u64 now = now_ns();
	// The field is read once, because put_back may clear it on another processor.
	u64 since = *(volatile u64 *)&link->waiting_since;
	if (!since) {
		since = now;
		link->waiting_since = now;
	}
	link->held++;
	if (p->odd || link->held > HOLD_PACKETS)
		give_up(link, UNSURE);
	else if (!process_lives() || (long long)(now - since) > HOLD_NS)
		give_up(link, LATE);
	else
		return to_cable(skb, ip_at, p, from, link, HELD);
	return NEXT;
}

// take_congestion_mark returns whether to drop a segment in place of its ECN mark. Repair mode
// cannot turn ECN on, so only a loss can slow the sender. A retransmission is never dropped, so
// the link goes on even if every packet is marked.
INLINE bool take_congestion_mark(const struct packet *p, enum side from, struct link *link) {
	u32 seq = net32(p->tcp.seq);
	if (!link->ecn || (p->tos & ECN_BITS) != CONGESTED || p->odd || !payload_length(p))
		return false;
	// The subtraction is done in both directions, because a stream's numbers wrap around.
	u32 last = link->dropped_seq[from];
	if (seq - last < BYTES_BETWEEN_DROPS || last - seq < 1 << 24)
		return false;
	link->dropped_seq[from] = seq;
	return true;
}

// carry handles a link's packet. The two legs of a taken link drift apart in their
// sequence numbers, so nothing that could be read as data may cross directly.
INLINE int carry(struct __sk_buff *skb, u32 ip_at, const struct packet *p, enum side from, struct link *link) {
	if (link->state == OFFERED) {
		int action = hold(skb, ip_at, p, from, link);
		if (action != NEXT)
			return action;
	}
	u32 state = link->state; // The process may have taken the link since the test above.
	if (state != TAKEN && state != ORPHANED)
		return NEXT;
	if (state == ORPHANED || !process_lives())
		return p->tcp.flags & RST ? NEXT : reset(skb, ip_at, p, from);
	if (take_congestion_mark(p, from, link))
		return DROP;
	remember_fragment(p);
	return to_cable(skb, ip_at, p, from, link, ORDINARY);
}

// has_been_through reports whether put_back has sent this packet. A shaper's ifb device hands a
// packet to the egress hook a second time, with the stamp but with another ingress_ifindex.
INLINE bool has_been_through(struct __sk_buff *skb, enum side from) {
	return skb->tc_index == stamp + from || (from == OUTSIDE && skb->ingress_ifindex == cable_ifindex);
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
			give_up(link, LATE);
		begin_handshake(skb, &p, from, &flow);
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

	enum progress progress = follow(skb, &p, from, h);
	if (progress == GOING_ON && from != h->opener)
		note_path(skb, ip_at, &p, &h->server_path);
	link = progress == GREETED ? offer(&flow, from, h) : 0;
	if (link)
		return to_cable(skb, ip_at, &p, from, link, HELD);
	if (progress != GOING_ON)
		map_delete(&handshakes, &flow);
	return NEXT;
}

SECTION("tc") int ethernet_in(struct __sk_buff *skb) { return watch(skb, ETHERNET, INSIDE); }
SECTION("tc") int ethernet_out(struct __sk_buff *skb) { return watch(skb, ETHERNET, OUTSIDE); }
SECTION("tc") int bare_in(struct __sk_buff *skb) { return watch(skb, 0, INSIDE); }
SECTION("tc") int bare_out(struct __sk_buff *skb) { return watch(skb, 0, OUTSIDE); }

// put_back sends a packet from the namespace on its way, as if the end on one side had sent it.
INLINE int put_back(struct __sk_buff *skb, const struct packet *p, enum side from, struct link *link, u8 kind) {
	u32 state = link->state;
	if (kind == HELD && state == TAKEN)
		return redirect(skb->ifindex, 0); // to the sockets that now exist for it
	if (state == ORPHANED || (kind != HELD && state != TAKEN))
		return DROP;
	struct path *path = &link->path[from];
	remember_fragment(p);
	link->active_at = now_ns();
	link->waiting_since = 0;
	skb->tc_index = stamp + from;
	if ((kind != HELD && !restore_header(skb, p, path)) || !restore_path(skb, path))
		return DROP;
	if (from == INSIDE)
		return redirect(path->ifindex, TO_INGRESS);
	if (kind == HELD)
		return redirect(path->ifindex, 0); // The router has only just chosen that path for it.
	// The kernel takes the MAC addresses from its neighbor table as it is now.
	struct route *route = &link->route;
	return route->ifindex ? redirect_neigh(route->ifindex, &route->next_hop, sizeof route->next_hop, 0) : DROP;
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
	link = map_lookup(&links, &flow);
	if (link)
		return put_back(skb, &p, INSIDE, link, header.kind);
	flow_of(&p, OUTSIDE, &flow);
	link = map_lookup(&links, &flow);
	if (link)
		return put_back(skb, &p, OUTSIDE, link, header.kind);
	return DROP;
}

// The process runs the next three programs itself. It cannot change one field of a table's
// entry without overwriting the others, nor read the kernel's clock from a time namespace.

struct command {
	u8 ethernet[ETHERNET + 2]; // the kernel runs no program on less
	struct flow flow;
	u32 syn_seq, state;
	struct route route;
};

INLINE struct link *read_command(struct __sk_buff *skb, struct command *c) {
	if (load_bytes(skb, 0, c, sizeof *c))
		return 0;
	struct link *link = map_lookup(&links, &c->flow);
	return link && link->syn_seq == c->syn_seq ? link : 0;
}

// settle decides an offered link, and returns whether the decision stands.
SECTION("tc") int settle(struct __sk_buff *skb) {
	struct command c;
	struct link *link = read_command(skb, &c);
	return link && decide(link, c.state);
}

// set_route returns whether the link exists.
SECTION("tc") int set_route(struct __sk_buff *skb) {
	struct command c;
	struct link *link = read_command(skb, &c);
	if (!link)
		return false;
	link->route = c.route;
	return true;
}

SECTION("tc") int read_clock(struct __sk_buff *skb) {
	clock_reading = now_ns();
	return true;
}
