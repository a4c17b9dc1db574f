package chart

import (
	"math"
	"strconv"
)

// digits writes a number to some significant digits, and never with an exponent.
func digits(v float64, n int) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', n, 64), 64) // it was just written
	return strconv.FormatFloat(rounded+0, 'f', -1, 64)
}

// Percent formats a share.
func Percent(v float64) string { return digits(math.Round(1e6*v)/1e4+0, 4) + "%" }

// Number formats a number in few characters.
func Number(v float64) string {
	for _, unit := range []struct {
		size   float64
		suffix string
	}{{1e9, "G"}, {1e6, "M"}, {1e3, "k"}} {
		if math.Abs(v) >= unit.size {
			return digits(v/unit.size, 3) + unit.suffix
		}
	}
	return digits(v, 3)
}

// Bytes formats a size. A tick such as 1,200 KiB stays in the unit in which it is round.
func Bytes(v float64) string {
	units := []string{"B", "KiB", "MiB", "GiB", "TiB"}
	for ; math.Abs(v) >= 1024 && len(units) > 1 && (math.Abs(v) > 4000 || math.Mod(v, 100) != 0); units = units[1:] {
		v /= 1024
	}
	return digits(v, 3) + " " + units[0]
}

// Seconds formats a length of time.
func Seconds(v float64) string {
	switch {
	case v >= 3600 && math.Mod(v, 1800) == 0:
		return Number(v/3600) + " h"
	case v >= 60 && math.Mod(v, 30) == 0:
		return Number(v/60) + " min"
	}
	return Number(v) + " s"
}
