package mesh

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

// Each servent publishes a QRP table of the words that it and its leaves share. Like
// gtk-gnutella's, the table follows the servent's own files quickly and its leaves' files slowly.
const (
	ownFilesDelay  = 4 * time.Second
	leafFilesDelay = 5 * time.Minute
	tableSlots     = 1 << 14
)

// routing is a servent's part in QRP.
type routing struct {
	table gnutella.QRPTable // as last published; nil before that
	// updateDue is when the table is next published, if that is in the future.
	updateDue time.Duration
}

// wordSlots has the slots of each text's words.
var wordSlots = func() (slots [texts][]int) {
	table := make(gnutella.QRPTable, tableSlots/8)
	for text := range slots {
		for word := range bytes.FieldsSeq([]byte(wording(text))) {
			slots[text] = append(slots[text], table.Slot(word))
		}
	}
	return slots
}()

// mayHave reports whether a servent's published table lets a text through.
func (s *servent) mayHave(text int) bool {
	if s.table == nil {
		return false
	}
	for _, slot := range wordSlots[text] {
		if !s.table.Has(slot) {
			return false
		}
	}
	return true
}

// publishTables has every servent send its first table, the leaves before their ultrapeers.
func (w *world) publishTables() {
	for _, leaves := range []bool{true, false} {
		for _, s := range w.servents {
			if s.isLeaf() == leaves {
				w.publish(s)
			}
		}
	}
	w.started = true
}

func (w *world) filesChanged(s *servent) { w.updateTable(s, ownFilesDelay) }

// updateTable has a servent publish its table within some time.
func (w *world) updateTable(s *servent, within time.Duration) {
	isDueSooner := s.updateDue > w.now && s.updateDue <= w.now+within
	if !w.started || isDueSooner {
		return
	}
	s.updateDue = w.now + within
	w.after(within, func() { w.publish(s) })
}

func (w *world) publish(s *servent) {
	before := s.table
	s.table = s.currentTable()
	if bytes.Equal(before, s.table) {
		return
	}
	for _, l := range s.links {
		w.sendTable(l, before)
		if s.isLeaf() {
			w.updateTable(l.to, leafFilesDelay)
		}
	}
}

func (s *servent) currentTable() gnutella.QRPTable {
	table := make(gnutella.QRPTable, tableSlots/8)
	if s.spams {
		return bytes.Repeat([]byte{0xFF}, len(table))
	}
	for _, f := range s.files {
		for _, slot := range wordSlots[f.text] {
			table[slot/8] |= 1 << (slot % 8)
		}
	}
	for _, l := range s.links {
		if l.to.isLeaf() {
			for i, bits := range l.to.table {
				table[i] |= bits
			}
		}
	}
	return table
}

// sendTable sends the messages that turn an earlier table, or none, into the sender's present one.
// Only the gateway reads such messages, so other links are spared them. Leaves are sent no table.
func (w *world) sendTable(l *link, before gnutella.QRPTable) {
	if !l.crossesGateway() || l.to.isLeaf() || l.from.table == nil {
		return
	}
	message := func(payload []byte) {
		w.send(l, gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeQRP, 1, 0, payload))
	}
	if before == nil {
		const reset, infinity = 0, 2
		message(append(binary.LittleEndian.AppendUint32([]byte{reset}, tableSlots), infinity))
		before = make(gnutella.QRPTable, tableSlots/8)
	}
	// A patch has one bit for each slot that changes, with the first slot highest.
	flips := make([]byte, tableSlots/8)
	for slot := range tableSlots {
		if before.Has(slot) != l.from.table.Has(slot) {
			flips[slot/8] |= 0x80 >> (slot % 8)
		}
	}
	const patch, number, total, compressed, bitsEach = 1, 1, 1, 1, 1
	payload := bytes.NewBuffer([]byte{patch, number, total, compressed, bitsEach})
	compressor := zlib.NewWriter(payload)
	_, _ = compressor.Write(flips) // A buffer takes all that it is given.
	_ = compressor.Close()
	message(payload.Bytes())
}
