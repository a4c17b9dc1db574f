// The little of the kernel's BPF interface that these programs use. With no system
// header included, one compiler gives the same object on every machine.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef _Bool bool;

#define true 1
#define false 0
#define INLINE static inline __attribute__((always_inline))
// The verifier checks such a function once, and not for each path that leads to it. It
// takes any pointer given to one for possibly null.
#define SEPARATE __attribute__((noinline))
#define SECTION(name) __attribute__((section(name), used))
#define offsetof __builtin_offsetof

// The object is little-endian.
#define net16 __builtin_bswap16
#define net32 __builtin_bswap32

// The front of a tc program's context. Unless its fields are volatile, the compiler
// merges reads of them in ways that the verifier refuses.
struct __sk_buff {
	volatile u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto;
	volatile u32 priority, ingress_ifindex, ifindex, tc_index, cb[5], hash, tc_classid, data, data_end;
};

// NEXT leaves the packet to other programs' filters, and then to the router.
enum { NEXT = -1, DROP = 2 };

enum { HASH = 1, LRU_HASH = 9, LPM_TRIE = 11, DEVMAP = 14 };
enum { NO_PREALLOC = 1, NO_EXIST = 1, TO_INGRESS = 1, PSEUDO_HEADER = 1 << 4 };

#define TABLE(name, kind, flags, size, key_type, value_type) \
	struct {                                             \
		int (*type)[kind];                           \
		int (*map_flags)[flags];                     \
		int (*max_entries)[size];                    \
		key_type *key;                               \
		value_type *value;                           \
	} name SECTION(".maps")

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const map_update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static long (*const map_delete)(void *map, const void *key) = (void *)3;
static u64 (*const now_ns)(void) = (void *)5;
static long (*const store_bytes)(struct __sk_buff *skb, u32 at, const void *from, u32 len, u64 flags) = (void *)9;
static long (*const l3_csum_replace)(struct __sk_buff *skb, u32 at, u64 from, u64 to, u64 size) = (void *)10;
static long (*const l4_csum_replace)(struct __sk_buff *skb, u32 at, u64 from, u64 to, u64 flags) = (void *)11;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const load_bytes)(const struct __sk_buff *skb, u32 at, void *to, u32 len) = (void *)26;
static long (*const csum_diff)(const void *from, u32 from_len, const void *to, u32 to_len, u32 seed) = (void *)28;
static u32 (*const get_hash_recalc)(struct __sk_buff *skb) = (void *)34;
static long (*const change_tail)(struct __sk_buff *skb, u32 len, u64 flags) = (void *)38;
static void (*const set_hash_invalid)(struct __sk_buff *skb) = (void *)41;
static long (*const change_head)(struct __sk_buff *skb, u32 room, u64 flags) = (void *)43;
static long (*const set_hash)(struct __sk_buff *skb, u32 hash) = (void *)48;
static long (*const redirect_neigh)(u32 ifindex, const void *next_hop, int size, u64 flags) = (void *)152;
