package pubsub

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/xmppgrid/xmppgrid/broker/wire"
)

const nsRSM = "http://jabber.org/protocol/rsm"

// paging is a request for part of a list (XEP-0059).
type paging struct {
	asked         bool
	max, index    int
	after, before string
	backwards     bool
	// size is how many bytes of a reply the entries may take.
	size int
}

func (r *request) paging() (paging, error) {
	limits, set := r.rules.Limits, r.query.Child(nsRSM, "set")
	p := paging{
		asked: set != nil, max: limits.PageSize, size: limits.MaxStanzaSize - min(limits.MaxStanzaSize/4, 64<<10),
		after: set.Child(nsRSM, "after").Text(), before: set.Child(nsRSM, "before").Text(), backwards: set.Child(nsRSM, "before") != nil,
	}
	for name, into := range map[string]*int{"max": &p.max, "index": &p.index} {
		if element := set.Child(nsRSM, name); element != nil {
			n, err := strconv.ParseInt(strings.TrimSpace(element.Text()), 10, 32)
			if err != nil || n < 0 {
				return p, badRequest("", "<"+name+"/> must be a number that is not negative")
			}
			*into = int(n)
		}
	}
	if p.index > 0 && (p.after != "" || p.backwards) {
		return p, badRequest("", "<index/> cannot go with <after/> or <before/>")
	}
	p.max = min(p.max, limits.PageSize)
	return p, nil
}

// pageInfo describes the n entries of a reply. index is -1 if it is not known.
type pageInfo struct {
	first, last     string
	n, index, count int
}

// describe writes the <set/> if it was asked for, or if the list was cut.
func (p paging) describe(b *wire.Buffer, page pageInfo) {
	if page.n == page.count && (!p.asked || page.count == 0) {
		return
	}
	b.Open("set", "xmlns", nsRSM)
	if page.n > 0 {
		index := ""
		if page.index >= 0 {
			index = strconv.Itoa(page.index)
		}
		b.Leaf("first", page.first, "index", index).Leaf("last", page.last)
	}
	b.Leaf("count", strconv.Itoa(page.count)).Close("set")
}

// pageOf returns the requested part of a list that is held in memory. Its keys
// give the order, so a page can follow an entry that has since gone. Each entry
// takes no more bytes than six times its weight, plus a constant.
func pageOf[T any](p paging, all []T, key func(T) string, weight func(T) int) ([]T, pageInfo) {
	slices.SortFunc(all, func(a, b T) int { return cmp.Compare(key(a), key(b)) })
	search := func(k string) (int, bool) {
		return slices.BinarySearchFunc(all, k, func(entry T, k string) int { return cmp.Compare(key(entry), k) })
	}
	from, to := min(p.index, len(all)), len(all)
	if p.after != "" {
		var found bool
		if from, found = search(p.after); found {
			from++
		}
	}
	if p.before != "" {
		to, _ = search(p.before)
	}
	n := 0
	for size := 0; n < min(p.max, to-from); n++ {
		next := from + n
		if p.backwards {
			next = to - 1 - n
		}
		if size += 400 + 6*weight(all[next]); size > p.size && n > 0 {
			break
		}
	}
	if p.backwards {
		from = to - n
	}
	page, info := all[from:from+n], pageInfo{n: n, index: from, count: len(all)}
	if n > 0 {
		info.first, info.last = key(page[0]), key(page[n-1])
	}
	return page, info
}

// listEntry is a subscription or an affiliation in a list.
type listEntry struct {
	node, jid, state string
}

// writeList answers with a page of subscriptions or affiliations. entry is
// "subscription" or "affiliation".
func (r *request) writeList(entry string, entries []listEntry) (wire.Buffer, error) {
	p, err := r.paging()
	if err != nil {
		return nil, err
	}
	page, info := pageOf(p, entries,
		func(e listEntry) string { return e.node + "\t" + e.jid },
		func(e listEntry) int { return len(e.node) + len(e.jid) })
	b := r.openList(entry, page)
	p.describe(&b, info)
	return *b.Close("pubsub"), nil
}

func (r *request) openList(entry string, entries []listEntry) wire.Buffer {
	var b wire.Buffer
	b.Open("pubsub", "xmlns", r.query.Name.Space).Open(entry+"s", "node", r.node)
	for _, e := range entries {
		b.Empty(entry, "node", e.node, "jid", e.jid, entry, e.state)
	}
	return *b.Close(entry + "s")
}
