package config

import "regexp"

// Hidden stands for a secret in anything that is shown.
const Hidden = "xxxxx"

var (
	// userinfo reaches to the last @ of a word, since a password may hold any character.
	userinfo = regexp.MustCompile(`(://)([^\s:@/]*:)?\S*@`)
	// secretKey matches the keys whose values are or can hold a secret, and their near misses.
	secretKey = regexp.MustCompile(`(?i)^store$|token$|pass|secret`)
)

// Redact hides the passwords of the URLs in a text. A user's name with no password is hidden too,
// because it may be a password that lacks its colon.
func Redact(text string) string { return userinfo.ReplaceAllString(text, "${1}${2}"+Hidden+"@") }
