package engine

// Hits that travel by UDP never cross a link, so nothing can be learned from them. If the rules
// allow, such a query is asked in-band instead.

// repliesGoInside reports whether an out-of-band query may be treated as in-band. Hits for
// an outside host would then cross the WAN twice, where now they do not at all.
func (l *Link) repliesGoInside(in *Arrival) bool {
	if !l.engine.rules.CacheOutOfBand || in.From != Inside {
		return false
	}
	// Behind NAT a servent gives its public address, for its own searches and its leaves'.
	asker, to := &l.ends[Inside], in.Frame.MUID().ReplyAddress()
	return in.Frame.Hops() == 0 || to == asker.announced || to.Addr() == asker.ID.Addr.Addr() || SideOf(to.Addr(), l.engine.inside) == Inside
}
