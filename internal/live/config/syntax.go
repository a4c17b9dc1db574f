package config

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var (
	// loosely matches a setting as people write one, in TOML or as in other programs' files.
	loosely = regexp.MustCompile(`^\s*(?:--)?["']?([A-Za-z][\w-]*)["']?(?:\s*[=:]\s*|\s+|$)(.*?)\s*(?:\s#.*)?$`)
	bare    = regexp.MustCompile(`^(?:true|false|0|[1-9]\d{0,17}|\d+\.\d+)$`)
)

// explain says how to write the setting on a line that is not TOML. It never repeats a secret.
func explain(text string, line int, problem string, known []string) error {
	const longest = 200
	lines := strings.Split(text, "\n")
	lines = lines[:min(line, len(lines))]
	wrong := lines[len(lines)-1]
	if key := openList(lines[:len(lines)-1]); key != "" {
		return fmt.Errorf(`line %d: %s: write a list as ["one", "two"], with text in quotes`, line, key)
	}
	setting := loosely.FindStringSubmatch(wrong[:min(len(wrong), longest)])
	switch {
	case strings.Contains(problem, "already"):
		return fmt.Errorf("line %d: %s", line, problem)
	case setting == nil || setting[2] == "" && !slices.Contains(known, setting[1]):
		// The parser's message could quote a part of the line, which may be a stray secret.
		return fmt.Errorf(`line %d: this is not a setting, which looks like: settle = "10s"`, line)
	case len(wrong) >= longest || secretKey.MatchString(setting[1]) || secretKey.MatchString(nearest(setting[1], known)):
		return fmt.Errorf(`line %d: %s: write its value in straight quotes, as in: %[2]s = "..."`, line, setting[1])
	}
	return fmt.Errorf("line %d: %s: write it as: %[2]s = %s", line, setting[1], Value(Redact(setting[2])))
}

// openList returns the key whose list the lines leave open, or "".
func openList(lines []string) (key string) {
	for _, line := range lines {
		line, _, _ = strings.Cut(line, "#")
		if name, value, ok := strings.Cut(line, "="); ok && strings.Count(value, "[") > strings.Count(value, "]") {
			key = strings.TrimSpace(name)
		} else if ok || strings.Count(line, "]") > strings.Count(line, "[") {
			key = ""
		}
	}
	return key
}

// Value returns in TOML what was written as for a flag, or with wrong quotes or none.
func Value(text string) string {
	if text == "" {
		return "true"
	}
	list, bracketed := strings.CutPrefix(text, "[")
	if bracketed && strings.Contains(list, "]:") { // an IPv6 address with its port
		list, bracketed = text, false
	} else if bracketed {
		list = strings.TrimRight(list, "], ")
	}
	var items []string
	for item := range strings.SplitSeq(list, ",") {
		if item = strings.Trim(item, " \t\"'“”„‘’"); bare.MatchString(strings.ToLower(item)) {
			item = strings.ToLower(item)
		} else {
			item = strconv.Quote(item)
		}
		items = append(items, item)
	}
	if len(items) == 1 && !bracketed {
		return items[0]
	}
	return "[" + strings.Join(items, ", ") + "]"
}
