// Package gnutella reads and writes the Gnutella wire protocol, versions 0.4
// and 0.6.
//
// A [Handshake] watches both ends of a new connection until it can name the
// [Protocol]. If that is Gnutella, each end's remaining bytes are frames:
//
//	r, _ := handshake.Servent(gnutella.Client).Frames(body)
//	for {
//		piece, err := r.Next()
//		if err != nil {
//			return err
//		}
//		if f := piece.Frame(); f != nil && f.Whole() && f.Type() == gnutella.TypeQuery {
//			query, err := gnutella.ParseQuery(f.Payload())
//			...
//		}
//	}
//
// Parsers return views of their input and do not allocate. Copy what must
// outlive it.
package gnutella
