package sim

import (
	"bytes"
	"time"

	"github.com/klauspost/compress/zlib"

	"github.com/gwproxy/gwproxy/gnutella"
)

const tableSlots = 1 << 16

// An advertiser keeps the inside servent told of a neighbor's QRP table. The neighbor's own
// files enter it at once, and its leaves' in batches.
type advertiser struct {
	sent, leaves gnutella.QRPTable
	nextBatch    time.Duration
}

// update returns the QRP payloads that are due.
func (a *advertiser) update(n *network, h *hub, compressor *zlib.Writer) (payloads [][]byte) {
	if a.sent == nil {
		a.sent = make(gnutella.QRPTable, tableSlots/8)
		payloads = append(payloads, []byte{0, 0, 0, tableSlots >> 16, 0, 2})
	}
	if n.now >= a.nextBatch {
		a.leaves, a.nextBatch = make(gnutella.QRPTable, tableSlots/8), n.now+tableBatch
		for leaf := range n.leaves {
			n.enter(a.leaves, n.at(h, 1+leaf).host)
		}
	}
	table := gnutella.QRPTable(bytes.Clone(a.leaves))
	if n.enter(table, h.places[0].host); payloads == nil && bytes.Equal(table, a.sent) {
		return nil
	}
	changes := make([]byte, tableSlots/2)
	for slot := range tableSlots {
		const set, cleared = 0xF, 0x1
		if shift := 4 - slot%2*4; table.Has(slot) && !a.sent.Has(slot) {
			changes[slot/2] |= set << shift
		} else if a.sent.Has(slot) && !table.Has(slot) {
			changes[slot/2] |= cleared << shift
		}
	}
	patch := bytes.NewBuffer([]byte{1, 1, 1, 1, 4})
	compressor.Reset(patch)
	_, _ = compressor.Write(changes) // a buffer takes all
	_ = compressor.Close()
	a.sent = table
	return append(payloads, patch.Bytes())
}

// enter adds the words of a host's files.
func (n *network) enter(table gnutella.QRPTable, host uint64) {
	for block := range int32(n.run.whole("files")-1)/n.block + 1 {
		for word := range bytes.FieldsSeq([]byte(fullName(n.fileOf(host, block)))) {
			slot := table.Slot(word)
			table[slot/8] |= 1 << (slot % 8)
		}
	}
}
