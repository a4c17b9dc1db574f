// Answering for a process that has died. Its sockets sent resets as they went, but
// one can be lost.
#pragma once
#include "packet.h"

INLINE u16 fold(u32 sum) {
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

INLINE bool write_reply_ip(struct __sk_buff *skb, u32 at, const struct packet *p) {
	if (skb->protocol == IPV6) {
		struct ipv6 ip = {net32(6 << 28), net16(sizeof p->tcp), TCP, 64, p->ip.destination, p->ip.source};
		return !store_bytes(skb, at, &ip, sizeof ip, 0);
	}
	struct ipv4 ip = {0x45, 0, net16(sizeof ip + sizeof p->tcp), 0, net16(0x4000), 64, TCP, 0,
			  p->ip.destination.word[3], p->ip.source.word[3]};
	ip.checksum = fold(csum_diff(0, 0, &ip, sizeof ip, 0));
	return !store_bytes(skb, at, &ip, sizeof ip, 0);
}

// reset turns a segment into a reset for its sender.
INLINE int reset(struct __sk_buff *skb, u32 ip_at, const struct packet *p, enum side from) {
	struct tcp tcp = {{p->tcp.port[1], p->tcp.port[0]}, p->tcp.ack, 0, sizeof tcp / 4 << 4, RST};
	if (p->odd || !(p->tcp.flags & ACK) || change_tail(skb, p->transport_at + sizeof tcp, 0) ||
	    !write_reply_ip(skb, ip_at, p) || store_bytes(skb, p->transport_at, &tcp, sizeof tcp, 0))
		return DROP;
	// In two steps, since the kernel skips the second where the card will finish the sum.
	// The prefix of a mapped address adds nothing to a ones' complement sum.
	u32 at = p->transport_at + offsetof(struct tcp, checksum), rest = net32(TCP << 16 | sizeof tcp);
	l4_csum_replace(skb, at, 0, csum_diff(0, 0, &p->ip, offsetof(struct datagram, id), rest), PSEUDO_HEADER);
	l4_csum_replace(skb, at, 0, csum_diff(0, 0, &tcp, sizeof tcp, 0), 0);

	u8 mac[2][6];
	if (ip_at && (load_bytes(skb, 0, mac, sizeof mac) || store_bytes(skb, 0, mac[1], 6, 0) || store_bytes(skb, 6, mac[0], 6, 0)))
		return DROP;
	return redirect(skb->ifindex, from == INSIDE ? 0 : TO_INGRESS);
}
