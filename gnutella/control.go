package gnutella

import "bytes"

// QRPStep is the place of a [TypeQRP] message in the update of a servent's
// query routing table.
type QRPStep uint8

// A reset empties the table. Patches, sent as a numbered run, then change it.
const (
	QRPReset QRPStep = iota + 1
	QRPPatch
	QRPLastPatch
)

// ParseQRP says which step of a table update a payload is.
func ParseQRP(payload []byte) (QRPStep, error) {
	switch {
	case len(payload) >= 6 && payload[0] == 0:
		return QRPReset, nil
	case len(payload) < 5 || payload[0] != 1:
		return 0, ErrMalformed
	case payload[1] < payload[2]:
		return QRPPatch, nil
	}
	return QRPLastPatch, nil
}

// StopsSearch reports whether f is a leaf telling its ultrapeer to end the
// search with f's MUID: vendor message BEAR/12 with a count of 0xFFFF.
func (f Frame) StopsSearch() bool {
	p := f.Payload()
	return (f.Type() == TypeVendor || f.Type() == TypeStandardVendor) &&
		len(p) >= 10 && bytes.HasPrefix(p, []byte("BEAR\x0C\x00")) && p[8] == 0xFF && p[9] == 0xFF
}

// FileGone reports whether the start of a server's reply to a download says that
// it does not have the file. A busy server (503) still has it.
func FileGone(reply []byte) bool {
	version, status, _ := bytes.Cut(reply, []byte(" "))
	return bytes.HasPrefix(version, []byte("HTTP")) && (bytes.HasPrefix(status, []byte("404")) || bytes.HasPrefix(status, []byte("410")))
}
