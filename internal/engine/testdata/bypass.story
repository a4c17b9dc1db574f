# Queries whose answers cannot be repeated cross untouched, every time.
cache paper both
inside ann
outside hub
link ann hub
ann>hub query 1 "a" flags=8400 => out_of_band
ann>hub query 2 "a" speed=56 ext="\xC3\x82SO\x40" => out_of_band
ann>hub query 3 "    " => listing
ann>hub query 4 "a" ext="\xC3\x83NEW\x40" => unknown
ann>hub query 5 "a" is=flagged => unknown
ann>hub query 6 "a" ttl=0 => last_hop
# Reverse mode passes a query on its last hop; forward mode caches it.
hub>ann query 7 "a" ttl=1 => last_hop
stored => entries=0 hits=0
hub>ann query 8 "a" ttl=2 => miss
ann>hub query 9 "a" ttl=1 => miss

# One hit that cannot be replayed spoils its answer.
ann>hub query 10 "token" => miss
hub>ann hit 10 fine.ogg
hub>ann hit 10 bound.ogg trailer="LIME\x02\x20\x20\xC3\x82SO\x40"
ann>hub query 11 "token" => miss
ann>hub query 12 "cut" => miss
hub>ann hit 12 cut.ogg cut=20
ann>hub query 13 "cut" => miss
ann>hub query 14 "flagged" => miss
hub>ann hit 14 flagged.ogg is=flagged
ann>hub query 15 "flagged" => miss

# An asker that cannot take a reply gets the neighbor's instead.
ann>hub query 16 "b" => miss
hub>ann hit 16 b.ogg
ann>hub query 17 "b" is=busy => unready
ann>hub query 18 "b" => hit b.ogg
# Nothing is injected after a Bye.
hub>ann bye
ann>hub query 19 "b" => unready
