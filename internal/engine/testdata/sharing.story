# Two searches from outside are relayed to a neighbor that has already seen them, so it answers
# nothing. That is only a remainder, and is never served to a search that began inside.
cache safe forward
inside ann
outside east west
link ann east west
east>ann query 1 "a" ttl=4 hops=0
ann>west query 1 "a" => miss
wait 10s
east>ann query 2 "a" ttl=4 hops=0
ann>west query 2 "a" => miss
wait 10s
east>ann query 3 "a" ttl=4 hops=0
ann>west query 3 "a" => hit
ann>west query 4 "a" => miss
west>ann hit 4 one,two,three

# Searches from outside share an answer, whatever their hops.
east>ann query 5 "b" ttl=4 hops=1
ann>west query 5 "b" hops=2 => miss
west>ann hit 5 b.ogg
wait 10s
east>ann query 6 "b" ttl=4 hops=2
ann>west query 6 "b" hops=3 => hit b.ogg

# They can also have an inside search's answer, which is whole.
ann>west query 7 "c" => miss
west>ann hit 7 c.ogg
wait 10s
east>ann query 8 "c" ttl=4 hops=1
ann>west query 8 "c" hops=2 => hit c.ogg

# But once searches are seen to come round by other links, both need evidence first.
east>ann query x0 "x"
west>ann query x0 "x"
east>ann query x1 "x"
west>ann query x1 "x"
east>ann query x2 "x"
west>ann query x2 "x"
east>ann query x3 "x"
west>ann query x3 "x"
east>ann query x4 "x"
west>ann query x4 "x"
east>ann query x5 "x"
west>ann query x5 "x"
east>ann query x6 "x"
west>ann query x6 "x"
east>ann query x7 "x"
west>ann query x7 "x"
east>ann query 9 "c" ttl=4 hops=1
ann>west query 9 "c" hops=2 => miss
east>ann query 10 "b" ttl=4 hops=2
ann>west query 10 "b" hops=3 => miss

# Two leaves share a hub. The first has the file, and says so in its QRP table. The hub's answer to it
# lacks that file, so it is kept for that leaf alone.
cache safe forward
inside ann bob cid is=leaf
outside hub
link ann hub
link bob hub
link cid hub
ann>hub reset
ann>hub table add="river song"
bob>hub reset
bob>hub table add="lark"
ann>hub query 1 "river song" hops=0 => miss
hub>ann hit 1 far.ogg
wait 30s
bob>hub query 2 "river song" hops=0 => miss
hub>bob hit 2 far.ogg,anns.ogg
wait 30s
cid>hub query 3 "river song" hops=0 => hit far.ogg anns.ogg
ann>hub query 4 "river song" hops=0 => hit far.ogg
# For other texts the two share as before.
ann>hub query 5 "kite" hops=0 => miss
hub>ann hit 5 kite.ogg
wait 30s
bob>hub query 6 "kite" hops=0 => hit kite.ogg

# In reverse mode one search arrives on several links. It is answered once, as the servent would.
cache safe reverse
inside ann
outside east west north
link ann east west north
east>ann query 1 "a" => miss
ann>east hit 1 a.ogg
west>ann query 2 "a" => miss
ann>west hit 2 a.ogg
wait 10s
east>ann query 3 "a" => hit a.ogg
west>ann query 3 "a" => duplicate
north>ann query 3 "a" ttl=1 => duplicate
# A copy with a higher TTL goes further, and the searcher gets only what is new.
west>ann query 3 "a" ttl=4 => miss
ann>west hit 3 a.ogg => dropped
ann>west hit 3 further.ogg

# A search from inside that comes back in is not served from the reverse cache.
inside bob
link bob east
bob>east query 4 "a"
east>ann query 4 "a" => miss
