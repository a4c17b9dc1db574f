// What the programs share with the process. tables.go mirrors it.
#pragma once
#include "kernel.h"

// The end that sent a packet.
enum side { INSIDE, OUTSIDE };

// IPv4 addresses are mapped into IPv6.
struct address {
	u32 word[4];
};

struct flow {
	struct address address[2]; // by side
	u16 port[2];
};

#define TCP_HEADER_MAX 60

struct end {
	u64 seen_at; // of latest, or else of syn
	u8 syn[TCP_HEADER_MAX], latest[TCP_HEADER_MAX];
	u32 syn_seq;
	u8 ttl, tos, pad[2];
};

// A path is how the latest packet of one end came to a hook.
struct path {
	u32 ifindex;         // the inside interface
	u32 ingress_ifindex; // the interface by which the packet entered the router
	u32 mark, priority;
	u32 hash; // zero unless the packet had one that covers its ports
	u32 flow_label;
	u8 macs[12];
	u8 tos, pad[3];
};

// A route is where the router now sends a link's packets for the inside end. The process keeps
// it up to date.
struct route {
	u32 ifindex; // zero while the inside end cannot be reached
	struct next_hop {
		u32 family;
		u8 address[16];
	} next_hop;
};

// A handshake is a connection from its SYN to its first bytes.
struct handshake {
	struct end end[2];   // by side
	u16 syn_data;        // bytes that the opening SYN carried
	u16 ahead;           // how far into the stream segments have gone by, beyond a gap
	u8 opener, answered; // a side, and whether the other has sent its SYN
	u8 crossed;          // bytes of the greeting that have gone by
	u8 unsure;
	struct path server_path;
};

// An ORPHANED link was taken by a process that has died.
enum state { OFFERED, TAKEN, PASSED, ORPHANED };

// A link is a connection that has begun with the greeting. It leaves OFFERED only
// by an atomic exchange, so the process and the programs cannot both decide it.
// After a crash, another release reads the fields up to syn_seq, so those must not move.
struct link {
	u64 active_at; // when it was offered, or the namespace last sent on it
	u32 state, held;
	u32 syn_seq;
	u32 ecn;             // whether its ends agreed on ECN
	u64 waiting_since;   // when the oldest packet that is still held came, or zero
	u32 dropped_seq[2];  // by side: the last segment that was dropped for a congestion mark
	struct path path[2]; // by side
	struct route route;
};

enum network_kind { INSIDE_NETWORK, EXEMPT_NETWORK };

struct network {
	u32 bits, kind; // bits counts those of kind too
	struct address address;
};

struct datagram {
	struct address source, destination;
	u32 id;
};

// Why a greeting crossed untaken.
enum outcome { OTHER_PORT, UNSURE, PAUSED, TABLE_FULL, LATE, OUTCOMES };

// A flood pushes older handshakes out, but no link: they have a table of their own.
TABLE(handshakes, LRU_HASH, 0, 16384, struct flow, struct handshake);
TABLE(links, HASH, NO_PREALLOC, 131072, struct flow, struct link);
TABLE(networks, LPM_TRIE, NO_PREALLOC, 8192, struct network, u8);
TABLE(other_ports, LRU_HASH, 0, 1024, u16, u64);
// The ports of taken links' fragmented datagrams: only the first fragment has them.
TABLE(fragments, LRU_HASH, 0, 1024, struct datagram, u32);
// The bridge of each port that is watched.
TABLE(bridges, HASH, NO_PREALLOC, 65536, u32, u32);
// The veth to the namespace. The kernel empties this when the process dies.
TABLE(cable, DEVMAP, 0, 1, u32, u32);

volatile u64 lease_until;
volatile u32 cable_ifindex;
// Set as tc_index, which no firewall or routing rule can see, on what we put back. It is even,
// and the packet's side is added to it.
volatile u32 stamp;
volatile u8 taken_openers[2]; // by side
volatile u8 taken_ports[65536 / 8];
u64 outcomes[OUTCOMES];
u64 clock_reading;

INLINE void count(enum outcome outcome) { __sync_fetch_and_add(&outcomes[outcome], 1); }

INLINE bool process_lives(void) {
	u32 first = 0;
	return map_lookup(&cable, &first) != 0;
}

INLINE bool lease_holds(void) { return now_ns() < lease_until && process_lives(); }

INLINE bool decide(struct link *link, enum state state) {
	return __sync_bool_compare_and_swap(&link->state, OFFERED, state);
}
