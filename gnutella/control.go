package gnutella

import "bytes"

// StopsSearch reports whether f is a leaf telling its ultrapeer to end the
// search with f's MUID: vendor message BEAR/12 with a count of 0xFFFF.
func (f Frame) StopsSearch() bool {
	p := f.Payload()
	return (f.Type() == TypeVendor || f.Type() == TypeStandardVendor) &&
		len(p) >= 10 && bytes.HasPrefix(p, []byte("BEAR\x0C\x00")) && p[8] == 0xFF && p[9] == 0xFF
}

// PushTarget returns the servent ID of the provider that a [TypePush] frame is for.
func (f Frame) PushTarget() (id [serventIDSize]byte, ok bool) {
	const pushSize = 26
	if f.Type() != TypePush || len(f.Payload()) < pushSize {
		return id, false
	}
	return [serventIDSize]byte(f.Payload()), true
}

// FileGone reports whether the start of a server's reply to a download says that
// it does not have the file. A busy server (503) still has it.
func FileGone(reply []byte) bool {
	version, status, _ := bytes.Cut(reply, []byte(" "))
	return bytes.HasPrefix(version, []byte("HTTP")) && (bytes.HasPrefix(status, []byte("404")) || bytes.HasPrefix(status, []byte("410")))
}
