# TTL 3 drew five hits from the neighbor's leaves. TTL 1 reaches those too.
cache safe forward policy=reach
inside ann
outside hub
link ann hub
ann>hub query 1 "river" => miss
hub>ann hit 1 1,2,3,4,5 hops=1
hub>ann hit 1 far hops=2
wait 10s
ann>hub query 2 "river" ttl=1 => hit 1 2 3 4 5
ann>hub query 3 "river song" ttl=1 => miss

# One query, cut down to nothing by TTL, is no silence.
ann>hub query 4 "lark" hops=0 => miss
hub>ann hit 4 far hops=3
wait 10s
ann>hub query 5 "lark" ttl=1 => miss

# Servents ignore a search with no words.
ann>hub query 6 "----" => miss
wait 10s
ann>hub query 7 "----" => miss
wait 10s
ann>hub query 8 "---- kite" => miss

# QRP stops "extra", which only starts a word. Two more words carry it past.
ann>hub query 9 "extra" => miss
wait 10s
ann>hub query 10 "extra" => miss
wait 10s
ann>hub query 11 "extra blue moon" => miss
hub>ann hit 11 extraordinarily-blue-moon
# One more does not. That inference is rechecked like any answer.
repeat 7 ann>hub query "extra blue" => hit
ann>hub query 12 "extra blue" => rechecked
wait 10s
checks => compared=5 disagreed=1 recall=0.85
