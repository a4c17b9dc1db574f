package stats

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
)

// Printable escapes what a terminal would obey, or a page would hide, in text from the network.
func Printable(text string) string {
	quoted := strconv.Quote(text)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}

// WriteJSON prints v for a program to read.
func WriteJSON(w io.Writer, v any) error {
	enc := json.NewEncoder(InertJSON{w})
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}

// InertJSON is a writer of whole JSON values. It escapes the characters that JSON allows in
// a string, but that a terminal would obey: C1 controls, and those that turn text around.
type InertJSON struct{ io.Writer }

func (w InertJSON) Write(p []byte) (int, error) {
	active := func(r rune) bool { return r >= 0x7F && !unicode.IsGraphic(r) }
	if !bytes.ContainsFunc(p, active) {
		return w.Writer.Write(p)
	}
	var inert bytes.Buffer
	for _, r := range string(p) {
		if !active(r) {
			inert.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&inert, `\u%04x`, unit)
		}
	}
	_, err := inert.WriteTo(w.Writer)
	return len(p), err
}
