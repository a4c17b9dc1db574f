package capture

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	maxOpen  = 64      // files that overlap in time; any more wait their turn
	maxFiles = 1 << 16 // in all folders
)

// An input is a file that has not been opened for good yet.
type input struct {
	name     string
	pipe     bool
	size     int64
	inFolder bool
	start    time.Time
}

// inputs finds a wrong name before any long work is done.
func (s *Source) inputs() (all []input, _ error) {
	for _, name := range s.Names {
		if name == Stdin {
			all = append(all, input{name: name, pipe: true})
			continue
		}
		info, err := os.Stat(name)
		switch {
		case err != nil:
			return nil, err
		case !info.IsDir():
			all = append(all, input{name: name, pipe: !info.Mode().IsRegular(), size: info.Size()})
		default:
			if all, err = appendFolder(all, name); err != nil {
				return nil, err
			}
		}
	}
	return all, nil
}

func appendFolder(all []input, folder string) ([]input, error) {
	err := fs.WalkDir(os.DirFS(folder), ".", func(path string, entry fs.DirEntry, err error) error {
		name, hidden := filepath.Join(folder, path), path != "." && strings.HasPrefix(filepath.Base(path), ".")
		switch {
		case hidden && entry.IsDir():
			return fs.SkipDir
		case err != nil:
			return fmt.Errorf("%s: %w", name, errors.Unwrap(err))
		case len(all) == maxFiles:
			return fmt.Errorf("the directory %s has more than %d files: name some of them", folder, maxFiles)
		}
		if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() && !hidden {
			all = append(all, input{name: name, size: info.Size(), inFolder: true})
		}
		return nil
	})
	return all, err
}

// Size returns the files' total size, if none is a pipe.
func (s *Source) Size() (total int64, known bool) {
	all, _ := s.inputs() // Read reports that
	for _, in := range all {
		if total += in.size; in.pipe {
			return 0, false
		}
	}
	return total, true
}

// Is reports whether a regular file holds a capture.
func Is(name string) bool {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
		return false
	}
	_, err := startOf(name)
	return err == nil
}

// startOf returns the time of a file's first packet, which is zero if it has none.
func startOf(name string) (time.Time, error) {
	f := new(Source).open(input{name: name})
	defer f.close()
	err := f.advance()
	if _, damaged := errors.AsType[damage](err); damaged || errors.Is(err, io.EOF) {
		return time.Time{}, nil
	}
	return f.head.time, err
}

// inOrder sorts files by their first packet, since a shell puts dump10 before dump2. Pipes
// come first, as they can be looked into only once.
func (s *Source) inOrder(all []input) (captures []input, err error) {
	for _, in := range all {
		if !in.pipe && (len(all) > 1 || in.inFolder) && !s.stopped() {
			in.start, err = startOf(in.name)
		}
		_, foreign := errors.AsType[notCapture](err)
		switch {
		case errors.Is(err, errEmpty): // rotation opens the next file before it has anything to put there
			s.tally.warn("%s is empty", display(in.name))
		case foreign && in.inFolder:
			s.tally.warn("%s was skipped: it is %v", display(in.name), err)
		case err != nil:
			return nil, named(in.name, err)
		default:
			captures = append(captures, in)
		}
		err = nil
	}
	if len(captures) == 0 {
		return nil, fmt.Errorf("no capture in %s: each is an empty file, or a directory with no pcap or pcapng file", strings.Join(s.Names, ", "))
	}
	slices.SortStableFunc(captures, func(a, b input) int { return a.start.Compare(b.start) })
	return captures, nil
}

// readFiles merges the files by time. Each is opened only when its first packet is due, so a
// rotation of any length has one or two open.
func (s *Source) readFiles() error {
	waiting, err := s.inputs()
	if err == nil {
		waiting, err = s.inOrder(waiting)
	}
	m := merge{source: s, several: len(waiting) > 1}
	defer m.close()
	// A pipe looks after Stop itself.
	piped, crowded := slices.ContainsFunc(waiting, func(in input) bool { return in.pipe }), false
	for err == nil && len(m.open)+len(waiting) > 0 && (piped || !s.stopped()) {
		first := m.earliest()
		if len(waiting) > 0 && (first == nil || !waiting[0].start.After(first.due)) {
			if len(m.open) < maxOpen {
				f := s.open(waiting[0])
				m.open, waiting = append(m.open, f), waiting[1:]
				err = m.advance(f)
				continue
			}
			crowded = true
		}
		m.release(first)
		s.add(first.head)
		err = m.advance(first)
	}
	if crowded {
		s.tally.warn("more than %d files overlap in time, and the rest were read late: join them with mergecap", maxOpen)
	}
	if m.several && s.clock.steppedBack {
		s.tally.warn("files are taken in the order of their first packets, which that can upset: if they follow one another, pipe them in order with cat")
	}
	return err
}

type merge struct {
	source  *Source
	open    []*file
	several bool
}

func (m *merge) earliest() (first *file) {
	for _, f := range m.open {
		if first == nil || f.due.Before(first.due) {
			first = f
		}
	}
	return first
}

// release lets files whose clock has been set back go on together, once the first of them does.
func (m *merge) release(first *file) {
	if !first.due.Equal(first.head.time) {
		for _, f := range m.open {
			f.due = f.head.time
		}
	}
}

// advance closes a file that has ended.
func (m *merge) advance(f *file) error {
	err := f.advance()
	if err == nil {
		return nil
	}
	f.close()
	m.open = slices.DeleteFunc(m.open, func(other *file) bool { return other == f })
	d, damaged := errors.AsType[damage](err)
	switch {
	case errors.Is(err, io.EOF) || m.source.stopped():
	case damaged && f.in == nil && !m.several:
		return fmt.Errorf("%s %w", display(f.name), d)
	case damaged:
		m.source.tally.warn("%s %s; the results cover what came before", display(f.name), d)
	case errors.Is(err, errEmpty) && m.several:
		m.source.tally.warn("%s is empty", display(f.name))
	default:
		return named(f.name, err)
	}
	return nil
}

func (m *merge) close() {
	for _, f := range m.open {
		f.close()
	}
}

func named(name string, err error) error {
	if _, hasName := errors.AsType[*fs.PathError](err); hasName {
		return err
	}
	return fmt.Errorf("%s: %w", display(name), err)
}

// display quotes a name from a folder that would not stay text on a terminal.
func display(name string) string {
	if name == Stdin {
		return "standard input"
	}
	if quoted := fmt.Sprintf("%q", name); quoted != `"`+name+`"` {
		return quoted
	}
	return name
}
