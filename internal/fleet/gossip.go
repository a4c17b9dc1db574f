package fleet

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	members     = "gwproxy:members" // a sorted set of "id digest", by when last heard
	gossipLives = 30 * time.Second
	maxMembers  = 256
	maxMessage  = 4 << 20
)

// gossip passes a policy's messages between gateways. A message is stored under its
// digest, so it is fetched only when it has changed.
type gossip struct {
	fleet *Fleet
	heard map[string][]byte // by member
	own   string
}

func (g *gossip) exchange(ctx context.Context, client redis.UniversalClient) error {
	message, ok := g.fleet.engine.Gossip(g.heard)
	if !ok {
		return nil
	}
	now, err := client.Time(ctx).Result()
	if isDenied(err) {
		now = time.Now()
	} else if err != nil {
		return err
	}
	sum := sha256.Sum256(message)
	member := fmt.Sprint(g.fleet.id, " ", hex.EncodeToString(sum[:8]))
	kept, err := client.PExpire(ctx, messageKey(member), gossipLives).Result()
	if err != nil {
		return err
	}
	pipe := client.Pipeline()
	if !kept {
		pipe.Set(ctx, messageKey(member), encodeBytes(message), gossipLives)
		pipe.ZRem(ctx, members, g.own)
	}
	pipe.ZAdd(ctx, members, redis.Z{Score: float64(now.Unix()), Member: member})
	pipe.ZRemRangeByScore(ctx, members, "-inf", strconv.FormatInt(now.Add(-gossipLives).Unix(), 10))
	pipe.PExpire(ctx, members, gossipLives)
	current := pipe.ZRange(ctx, members, -maxMembers, -1)
	if _, err := pipe.Exec(ctx); err != nil {
		return err
	}
	heard := map[string][]byte{}
	for _, other := range current.Val() {
		if !strings.HasPrefix(other, g.fleet.id) {
			heard[other] = g.message(ctx, client, other)
		}
	}
	g.own, g.heard = member, heard
	g.fleet.engine.Gossip(heard)
	return nil
}

func messageKey(member string) string {
	return "gwproxy:gossip:" + strings.ReplaceAll(member, " ", ":")
}

func (g *gossip) message(ctx context.Context, client redis.UniversalClient, member string) []byte {
	if known := g.heard[member]; known != nil {
		return known
	}
	value, err := client.Get(ctx, messageKey(member)).Bytes()
	if err != nil {
		return nil // until the next round
	}
	message, err := decodeBytes(value)
	if err != nil || len(message) > maxMessage {
		g.fleet.count("invalid", 1)
		return nil
	}
	return message
}
