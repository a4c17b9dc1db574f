// Making a socket's packets look, to the router, like those of the end that the socket plays.
// Routing, load balancing and shaping then treat them as they would treat that end's own.
#pragma once
#include "packet.h"

// note_path records how a packet has come to the hook.
INLINE void note_path(struct __sk_buff *skb, u32 ip_at, const struct packet *p, struct path *path) {
	u8 macs[sizeof path->macs] __attribute__((aligned(4))) = {};
	if (ip_at)
		load_bytes(skb, 0, macs, sizeof macs);
	__builtin_memcpy(path->macs, macs, sizeof macs);
	path->ifindex = skb->ifindex;
	path->ingress_ifindex = skb->ingress_ifindex;
	path->mark = skb->mark;
	path->priority = skb->priority;
	path->hash = skb->hash;
	path->flow_label = p->flow_label;
	path->tos = p->tos & ~ECN_BITS;
}

// skip_bridge_port moves a path from a bridge's port to the bridge itself. A frame that was put
// back at a port would teach the bridge that its sender is there, and the sender may have moved.
INLINE void skip_bridge_port(struct path *path) {
	u32 port = path->ifindex;
	u32 *bridge = map_lookup(&bridges, &port);
	if (bridge)
		path->ifindex = *bridge;
}

// note_link_path is note_path for a link, whose path other processors may be reading.
INLINE void note_link_path(struct __sk_buff *skb, u32 ip_at, const struct packet *p, struct path *path) {
	struct path latest = {};
	note_path(skb, ip_at, p, &latest);
	skip_bridge_port(&latest);
	// Multipath routing reuses a packet's hash only if that covers the ports. The kernel
	// recalculates any other, so a change tells the two kinds apart.
	if (latest.hash && get_hash_recalc(skb) != latest.hash)
		latest.hash = 0;
	*path = latest;
}

// restore_path gives a frame the addresses and the metadata of a path.
INLINE bool restore_path(struct __sk_buff *skb, const struct path *path) {
	skb->mark = path->mark;
	skb->priority = path->priority;
	if (path->hash)
		set_hash(skb, path->hash);
	else
		set_hash_invalid(skb);
	return !store_bytes(skb, 0, path->macs, sizeof path->macs, 0);
}

// restore_header gives a socket's packet the DSCP and the IPv6 flow label that the end uses now.
INLINE bool restore_header(struct __sk_buff *skb, const struct packet *p, const struct path *path) {
	u8 tos = path->tos;
	if (skb->protocol == IPV6) {
		u32 first_word = net32(6 << 28 | tos << 20 | path->flow_label);
		return !store_bytes(skb, ETHERNET, &first_word, sizeof first_word, 0);
	}
	if (tos == p->tos)
		return true;
	return !store_bytes(skb, ETHERNET + offsetof(struct ipv4, tos), &tos, 1, 0) &&
	       !l3_csum_replace(skb, ETHERNET + offsetof(struct ipv4, checksum), net16(p->tos), net16(tos), 2);
}
