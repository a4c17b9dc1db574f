package engine

import (
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// This file parses the story language, which README.md describes. It rejects whatever the
// player would ignore, so that a misspelled story cannot pass.

// words is one command of a story: its bare words in order, and its name=value options.
type words struct {
	bare    []string
	options map[string]string
}

// A validator says why a word is not allowed, or returns nil.
type validator func(word string) error

// A syntax lists what may follow the name of a command or a message.
type syntax struct {
	arguments []validator
	variadic  bool // whether the last argument may be repeated
	options   map[string]validator
}

var (
	serventName = matching(`^[a-z][\w-]*$`, "a servent's name")
	routeName   = matching(`^[a-z][\w-]*>[a-z][\w-]*$`, "a route such as ann>hub")
	muidName    = matching(`^\w{1,8}$`, "a MUID of up to 8 letters and digits")
	aByte       = numberUpTo(math.MaxUint8)
	aCount      = numberUpTo(math.MaxInt32)
)

var serventSyntax = syntax{
	arguments: []validator{serventName},
	variadic:  true,
	options: map[string]validator{
		"addr":   anAddress,
		"public": anAddress,
		"listen": numberUpTo(math.MaxUint16),
		"degree": aCount,
		"is":     oneOf("leaf", "legacy"),
	},
}

var commandSyntax = map[string]syntax{
	"cache": {
		arguments: []validator{oneOf("safe", "paper"), oneOf("forward", "reverse", "both")},
		options: map[string]validator{
			"hits":     aCount,
			"bytes":    aCount,
			"answer":   aCount,
			"each":     aCount,
			"misses":   aCount,
			"key":      oneOf("loose"),
			"oob":      oneOf("cache"),
			"lifetime": aDuration,
			"policy":   oneOf("by-text", "in-turn", "reach", "uic"),
			"off":      listOf(oneOf("recall", "self-check", "join", "siblings", "route-push")),
		},
	},
	"inside":     serventSyntax,
	"outside":    serventSyntax,
	"link":       {arguments: []validator{serventName, serventName}, variadic: true},
	"close":      {arguments: []validator{serventName, serventName}},
	"hangup":     {arguments: []validator{serventName, serventName}},
	"stall":      {arguments: []validator{serventName, serventName}, options: map[string]validator{"ago": aDuration}},
	"resume":     {arguments: []validator{serventName, serventName}},
	"wait":       {arguments: []validator{aDuration}},
	"agree":      {arguments: []validator{aCount, serventName, serventName}},
	"full":       {arguments: []validator{routeName}},
	"drain":      {arguments: []validator{routeName}},
	"purge":      {arguments: []validator{serventName}},
	"counts":     {},
	"distrusted": {},
	"checks":     {},
	"stored":     {},
	"rows":       {},
}

var messageSyntax = map[string]syntax{
	"query": {
		arguments: []validator{muidName, anyText},
		options: map[string]validator{
			"ttl":   aByte,
			"hops":  aByte,
			"flags": twoHexBytes,
			"speed": numberUpTo(math.MaxUint16),
			"ext":   anyText,
			"udp":   anAddress,
			"show":  oneOf("all"),
			"is":    oneOf("busy", "flagged"),
		},
	},
	"hit": {
		arguments: []validator{muidName, anyText},
		options: map[string]validator{
			"ttl":     aByte,
			"hops":    aByte,
			"by":      serventName,
			"speed":   aCount,
			"pad":     aCount,
			"trailer": anyText,
			"cut":     aCount,
			"udp":     anAddress,
			"is":      oneOf("flagged"),
		},
	},
	"reset": {options: map[string]validator{"size": aByte}},
	"patch": {arguments: []validator{anyText}, options: map[string]validator{"n": aByte, "of": aByte}},
	"table": {options: map[string]validator{"add": anyText, "drop": anyText}},
	"push":  {arguments: []validator{muidName}, options: map[string]validator{"by": serventName, "ttl": aByte, "hops": aByte}},
	"stop":  {arguments: []validator{muidName}, options: map[string]validator{"udp": anAddress}},
	"bye":   {},
}

var (
	wordPattern   = regexp.MustCompile(`(?:[^\s"]|"[^"]*")+`)
	optionPattern = regexp.MustCompile(`^([^"=]+)=(.*)$`)
)

// parseCommand reads the part of a line that stands before "=>".
func parseCommand(line string) (words, error) {
	w := words{options: map[string]string{}}
	if strings.Count(line, `"`)%2 != 0 {
		return w, errors.New("a quote is not closed")
	}
	for _, word := range wordPattern.FindAllString(line, -1) {
		option := optionPattern.FindStringSubmatch(word)
		if option == nil {
			w.bare = append(w.bare, unquote(word))
			continue
		}
		if _, given := w.options[option[1]]; given {
			return w, fmt.Errorf("option %q is given twice", option[1])
		}
		w.options[option[1]] = unquote(option[2])
	}
	return w, w.validate()
}

func unquote(word string) string {
	if s, err := strconv.Unquote(word); err == nil {
		return s
	}
	return word
}

func (w words) validate() error {
	if len(w.bare) == 0 {
		return errors.New("the line has no command")
	}
	verb := w.bare[0]
	if s, known := commandSyntax[verb]; known {
		return s.validate(w.bare[1:], w.options)
	}
	if verb == "repeat" {
		if len(w.bare) < 4 {
			return errors.New("repeat needs a count and a message")
		}
		return errors.Join(aCount(w.bare[1]), w.repetition("1").validate())
	}
	if routeName(verb) != nil || len(w.bare) < 2 {
		return fmt.Errorf("unknown command %q", verb)
	}
	s, known := messageSyntax[w.bare[1]]
	if !known {
		return fmt.Errorf("unknown message %q", w.bare[1])
	}
	return s.validate(w.bare[2:], w.options)
}

// repetition returns the message of a repeat command, under the given MUID if it takes one.
func (w words) repetition(muid string) words {
	message := slices.Clone(w.bare[2:])
	if slices.Contains([]string{"query", "hit", "push", "stop"}, message[1]) {
		message = slices.Insert(message, 2, muid)
	}
	return words{message, w.options}
}

func (w words) number(name string, otherwise int) int {
	if value, ok := w.options[name]; ok {
		return must(strconv.Atoi(value))
	}
	return otherwise
}

func (s syntax) validate(arguments []string, options map[string]string) error {
	if len(arguments) < len(s.arguments) {
		return fmt.Errorf("a word is missing: got %d of %d", len(arguments), len(s.arguments))
	}
	if len(arguments) > len(s.arguments) && !s.variadic {
		return fmt.Errorf("stray word %q", arguments[len(s.arguments)])
	}
	for i, word := range arguments {
		validate := s.arguments[min(i, len(s.arguments)-1)]
		if err := validate(word); err != nil {
			return err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(options)) {
		validate, known := s.options[name]
		if !known {
			return fmt.Errorf("unknown option %q", name)
		}
		if err := validate(options[name]); err != nil {
			return fmt.Errorf("option %s: %w", name, err)
		}
	}
	return nil
}

func anyText(string) error { return nil }

func anAddress(word string) error {
	_, err := netip.ParseAddrPort(word)
	return err
}

func aDuration(word string) error {
	_, err := time.ParseDuration(word)
	return err
}

func twoHexBytes(word string) error {
	if decoded, err := hex.DecodeString(word); err != nil || len(decoded) != 2 {
		return fmt.Errorf("%q is not four hex digits", word)
	}
	return nil
}

func matching(pattern, what string) validator {
	re := regexp.MustCompile(pattern)
	return func(word string) error {
		if !re.MatchString(word) {
			return fmt.Errorf("%q is not %s", word, what)
		}
		return nil
	}
}

func numberUpTo(most int) validator {
	return func(word string) error {
		if n, err := strconv.Atoi(word); err != nil || n < 0 || n > most {
			return fmt.Errorf("%q is not a number from 0 to %d", word, most)
		}
		return nil
	}
}

func oneOf(choices ...string) validator {
	return func(word string) error {
		if !slices.Contains(choices, word) {
			return fmt.Errorf("%q is not one of %q", word, choices)
		}
		return nil
	}
}

func listOf(validate validator) validator {
	return func(list string) error {
		for word := range strings.SplitSeq(list, ",") {
			if err := validate(word); err != nil {
				return err
			}
		}
		return nil
	}
}

// A scene is the servents and links that a story has declared since its last cache command.
type scene struct {
	sides  map[string]string // "inside" or "outside", by servent
	linked map[string]bool   // by servent
	routes map[string]bool
}

// parseStory returns a story's commands by line number, counted from 1.
func parseStory(text string) (map[int]words, error) {
	commands := map[int]words{}
	var current *scene
	for i, line := range strings.Split(text, "\n") {
		if line == "" || line[0] == '#' {
			continue
		}
		command, _, _ := strings.Cut(line, "=>")
		w, err := parseCommand(command)
		if err == nil && w.bare[0] == "cache" {
			err = current.unusedServent()
			current = &scene{sides: map[string]string{}, linked: map[string]bool{}, routes: map[string]bool{}}
		}
		if err == nil {
			err = current.apply(w)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		commands[i+1] = w
	}
	return commands, current.unusedServent()
}

// apply records what a command declares, and checks that all it refers to was declared.
func (s *scene) apply(w words) error {
	if s == nil {
		return errors.New("a story must begin with the cache command")
	}
	route := w.bare[0]
	switch verb := w.bare[0]; verb {
	case "cache", "wait", "checks", "counts", "distrusted", "stored", "rows":
		return nil
	case "purge":
		if s.sides[w.bare[1]] == "" {
			return fmt.Errorf("%s is not declared", w.bare[1])
		}
		return nil
	case "inside", "outside":
		for _, name := range w.bare[1:] {
			s.sides[name] = verb
		}
		return nil
	case "link":
		return s.link(w.bare[1], w.bare[2:])
	case "close", "hangup", "stall", "resume":
		route = w.bare[1] + ">" + w.bare[2]
	case "agree":
		route = w.bare[2] + ">" + w.bare[3]
	case "full", "drain":
		route = w.bare[1]
	case "repeat":
		route = w.bare[2]
	}
	if !s.routes[route] {
		return fmt.Errorf("there is no link for %s", route)
	}
	return nil
}

func (s *scene) link(opener string, acceptors []string) error {
	for _, acceptor := range acceptors {
		if s.sides[opener] == "" || s.sides[acceptor] == "" || s.sides[opener] == s.sides[acceptor] {
			return fmt.Errorf("of %s and %s, one must be declared inside and the other outside", opener, acceptor)
		}
		s.linked[opener] = true
		s.linked[acceptor] = true
		s.routes[opener+">"+acceptor] = true
		s.routes[acceptor+">"+opener] = true
	}
	return nil
}

// unusedServent catches a stray word in a declaration, which looks like one more name.
func (s *scene) unusedServent() error {
	if s == nil {
		return nil
	}
	for _, name := range slices.Sorted(maps.Keys(s.sides)) {
		if !s.linked[name] {
			return fmt.Errorf("servent %q is declared but never linked", name)
		}
	}
	return nil
}

func TestStoryMistakesAreRejected(t *testing.T) {
	const opening = "cache safe forward\ninside ann\noutside hub\nlink ann hub\n"
	if _, err := parseStory(opening + `ann>hub query 1 "a=b" ttl=0 => miss`); err != nil {
		t.Fatalf("a correct story is rejected: %v", err)
	}
	for line, want := range map[string]string{
		"ann>hub query 1 song tll=0":       `line 5: unknown option "tll"`,
		"ann>hub query 1 song ttl=256":     "not a number from 0 to 255",
		"ann>hub query 1 song ttl=1 ttl=2": "given twice",
		"ann>hub query 1 river song":       `stray word "song"`,
		"ann>hub query song":               "a word is missing",
		"ann>hub query 123456789 song":     "not a MUID",
		`ann>hub query 1 "song`:            "not closed",
		"ann>hub query 1 song is=leaf":     `"leaf" is not one of`,
		"ann>hub query 1 song udp=here":    "option udp",
		"hub>ann hit 1 a.ogg show=all":     `unknown option "show"`,
		"ann>hub qeury 1 song":             `unknown message "qeury"`,
		"ann>hbu query 1 song":             "no link for ann>hbu",
		"repeat 2 ann>hub query song x=1":  `unknown option "x"`,
		"inside bob is=laef":               `"laef" is not one of`,
		"inside bob leaf\nlink bob hub":    `"leaf" is declared but never linked`,
		"link ann ann":                     "one must be declared inside",
		"stall ann hub ago=2":              "option ago",
		"full hub>bob":                     "no link",
		"stored now":                       `stray word "now"`,
		"wiat 1s":                          `unknown command "wiat"`,
		"cache safe forward key=lose":      `"lose" is not one of`,
		"cache safe forward off=join,jion": `"jion" is not one of`,
		"cache safe forward policy=lucky":  `"lucky" is not one of`,
	} {
		if _, err := parseStory(opening + line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}
