# A repeated search is answered from the cache, whoever inside asks.
cache safe forward
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 1 "river song" => miss
hub>ann hit 1 near.ogg hops=0 ttl=9
hub>ann hit 1 far.ogg hops=2 ttl=9
wait 10s
# Payload and hops are as recorded. The TTL is the query's hops plus two.
bob>hub query 2 " River  SONG" show=all => hit near.ogg (ttl 3, hops 0) far.ogg (ttl 3, hops 2)
rows => queries [0 0 2 1] hits [2 4 0 0] saved 173
