# A firewalled servent that sets no Push flag answers through east. Its hit is then served on
# the link to west, where the asker sends its Push. A copy goes to east.
cache safe forward policy=uic
inside ann bob
inside lee is=leaf
outside east west
link ann east west
link bob west
ann>east query 1 "a" => miss
east>ann hit 1 a.ogg by=bun hops=1
wait 10s
ann>west query 2 "a" => hit a.ogg
ann>west push 3 by=bun => ann>east push 3 hops=0
# Any link to east will do. A leaf never relays, so on its link the Push has no hops.
bob>west query 4 "a" => hit a.ogg
bob>west push 5 by=bun hops=2 => ann>east push 5 hops=2
link lee east
close ann east
bob>west push 6 by=bun hops=2 => lee>east push 6 hops=0
# Other Pushes need no help.
bob>west push 7 by=other
lee>east push 8 by=bun
# With no way to east, its hit is not served.
stall lee east
bob>west query 9 "a" => miss

# Without that rule, only a flagged hit is kept from other links.
cache safe forward policy=uic off=route-push
inside ann
outside east west
link ann east west
ann>east query 1 "a" => miss
east>ann hit 1 a.ogg by=bun
east>ann hit 1 flagged.ogg by=gtkg trailer="GTKG\x02\x01\x01"
wait 10s
ann>west query 2 "a" => hit a.ogg
ann>east query 2 "a" => duplicate flagged.ogg
ann>west push 3 by=bun

# Another neighbor's hits are no witness to this one's silence.
cache safe forward policy=uic
inside ann
outside east west
link ann east west
ann>east query 1 "a" => miss
east>ann hit 1 a.ogg
wait 10s
repeat 3 ann>west query "a" => hit a.ogg
ann>west query 2 "a" => rechecked a.ogg
wait 10s
close ann east
ann>west query 3 "a" => miss
