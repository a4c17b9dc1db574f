package gnutella

import (
	"bytes"
	"encoding/binary"
	"errors"
)

const (
	extensionSeparator = 0x1C
	// maxQuestion bounds a query's text and its decoded extensions, each.
	// Servents hang up on queries far shorter.
	maxQuestion = 4 << 10
)

// Why the hits that a query drew say nothing about a repeat of it.
var (
	// ErrOutOfBand marks a query whose hits travel by UDP.
	ErrOutOfBand = errors.New("gnutella: hits are delivered out of band")
	// ErrListing marks a request for a whole library or for the newest files.
	ErrListing = errors.New("gnutella: query asks for a listing")
	// ErrUnknown marks flags or extensions whose effect is not known.
	ErrUnknown = errors.New("gnutella: query has an unknown flag or extension")
)

// AppendVariant appends everything but the text that shapes the query's
// answer. Two queries with equal folded text and equal variants ask the same
// question. For a query that has no repeatable answer it returns
// [ErrOutOfBand], [ErrListing], [ErrUnknown] or [ErrMalformed].
func (q Query) AppendVariant(dst []byte) ([]byte, error) {
	flags := q.Flags
	switch {
	case q.swapped():
		return dst, ErrUnknown
	case q.marked() && flags[0]&flagOutOfBand != 0:
		return dst, ErrOutOfBand
	case q.marked():
		flags[0] &^= flagLeafGuided | flagReliable
	}
	if len(q.Text) > maxQuestion {
		return dst, ErrMalformed
	}
	if isListing(q.Text) {
		return dst, ErrListing
	}
	return appendExtensions(append(dst, flags[:]...), q.Extensions)
}

func isListing(text []byte) bool {
	trimmed := bytes.Trim(text, " ")
	blank := len(trimmed) == 0 && len(text) > 0
	return blank || string(trimmed) == "*.*" || bytes.EqualFold(trimmed, []byte("WhatIsNewXOXO"))
}

func appendExtensions(dst, p []byte) (_ []byte, err error) {
	limit := len(dst) + maxQuestion
	for len(p) > 0 && err == nil {
		switch p[0] {
		case 0:
			if len(p) > 1 {
				return dst, ErrMalformed
			}
			return dst, nil
		case extensionSeparator:
			p = p[1:]
		case ggepMagic:
			dst, p, err = appendGGEP(dst, p, limit)
		default:
			end := bytes.IndexAny(p, "\x00\x1C")
			if end < 0 {
				end = len(p)
			}
			dst, err = appendTextExtension(dst, p[:end], limit)
			p = p[end:]
		}
	}
	return dst, err
}

// appendTextExtension handles a URN or an XML search.
func appendTextExtension(dst, ext []byte, limit int) ([]byte, error) {
	if ext[0] == '<' {
		return appendItem(dst, nil, ext, limit)
	}
	if len(ext) < 4 || !bytes.EqualFold(ext[:4], []byte("urn:")) {
		return dst, ErrUnknown
	}
	namespace, hash, _ := bytes.Cut(ext[4:], []byte(":"))
	switch {
	case len(hash) > 0:
		return appendItem(dst, nil, ext, limit)
	case len(namespace) == 0 || bytes.EqualFold(namespace, []byte("sha1")):
		return dst, nil // asks for hashes, which come anyway
	}
	return dst, ErrUnknown
}

func appendGGEP(dst, p []byte, limit int) (_, rest []byte, err error) {
	block, rest, err := ParseGGEP(p)
	if err != nil {
		return dst, nil, err
	}
	for ext := range block.All {
		switch string(ext.ID) {
		case "H", "u", "XQ", "M", "PR", "NM", "I6":
			var value []byte
			if value, err = ext.Value(); err == nil {
				dst, err = appendItem(dst, ext.ID, value, limit)
			}
		case "NP": // declines out-of-band proxying, which changes no result
		case "SO", "6", "QK", "SCP", "Z":
			err = ErrOutOfBand
		case "WH":
			err = ErrListing
		default:
			err = ErrUnknown
		}
		if err != nil {
			break
		}
	}
	return dst, rest, err
}

// appendItem writes lengths first, so that no two lists of items run together.
func appendItem(dst, id, value []byte, limit int) ([]byte, error) {
	if len(dst)+len(id)+len(value)+3 > limit {
		return dst, ErrMalformed
	}
	dst = append(append(dst, byte(len(id))), id...)
	dst = binary.BigEndian.AppendUint16(dst, uint16(len(value)))
	return append(dst, value...), nil
}

// KeywordsOnly reports whether a variant from [Query.AppendVariant] narrows a search
// by nothing but its text: no hash, metadata or media type.
func KeywordsOnly(variant []byte) bool {
	for items := variant[min(2, len(variant)):]; len(items) > 0; {
		id, rest := items[1:1+items[0]], items[1+items[0]:]
		if s := string(id); s != "PR" && s != "NM" && s != "I6" {
			return false
		}
		items = rest[2+binary.BigEndian.Uint16(rest):]
	}
	return true
}
