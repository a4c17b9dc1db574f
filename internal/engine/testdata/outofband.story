# An inside host's out-of-band query is asked in-band, so that it teaches, and served in-band.
cache safe forward oob=cache
inside ann public=198.18.0.1:6346
outside hub
link ann hub
ann>hub query 1 "a" flags=8400 ext="\xC3\x02SO@\x82PR@" udp=10.0.7.7:6346 => miss as "\x80\x00a\x00\u00c2PR@"
hub>ann hit 1 a.ogg udp=10.0.7.7:6346
wait 10s
ann>hub query 2 "a" flags=8400 ext="\xC3\x02SO@\x82PR@" udp=10.0.7.7:6346 => hit a.ogg
ann>hub query 3 "a" ext="\xC3\x82PR@" => hit a.ogg

# Behind NAT it gives its public address: in its own search, or the one that it announces.
ann>hub query 4 "b" flags=8400 hops=0 udp=198.18.0.9:1 => miss as "\x80\x00b\x00"
ann>hub query 5 "c" flags=8400 udp=198.18.0.1:6346 => miss as "\x80\x00c\x00"
# A repeat that waits goes out in-band too.
ann>hub query 6 "c" flags=8400 udp=198.18.0.1:6346 => joined
wait 10s => ann>hub query 6

# A query for an outside host passes, and so does a search by UDP.
ann>hub query 7 "a" flags=8400 ext="\xC3\x82PR@" udp=203.0.113.5:6346 => out_of_band
ann>hub query 8 "d" flags=8400 ext="\xC3\x82QK@" udp=10.0.7.7:6346 => out_of_band

# By default, all pass.
cache safe both
inside ann
outside hub
link ann hub
ann>hub query 1 "a" flags=8400 hops=0 udp=10.0.7.7:6346 => out_of_band
cache safe both oob=cache
inside ann
outside hub
link ann hub
hub>ann query 1 "a" flags=8400 hops=0 udp=10.0.7.7:6346 => out_of_band
