# The paper zeroes the minimum speed on a miss, and filters for every asker.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" speed=300 => miss speed=0
hub>ann hit 1 slow.ogg speed=56 => dropped
hub>ann hit 1 fair.ogg speed=300
hub>ann hit 1 fast.ogg speed=1000
ann>hub query 2 "a" speed=0 => hit slow.ogg fair.ogg fast.ogg
ann>hub query 3 "a" speed=301 => hit fast.ogg
rows => queries [0 0 3 1] hits [3 6 0 0] saved 326
# A field that holds flags is never rewritten, in either byte order.
ann>hub query 4 "b" flags=B900 => miss
hub>ann hit 4 slow.ogg speed=1
ann>hub query 5 "b" flags=00B8 => unknown

# The safe profile does so only towards a legacy servent.
cache safe forward
inside ann
outside old is=legacy
outside new
link ann old new
ann>old query 1 "a" speed=300 => miss speed=0
old>ann hit 1 slow.ogg speed=56 => dropped
ann>new query 1 "a" speed=300 => miss
new>ann hit 1 slow.ogg speed=56
wait 10s
ann>old query 2 "a" speed=20 => hit slow.ogg
ann>new query 2 "a" speed=20 => miss
ann>new query 3 "a" speed=300 => hit slow.ogg
