package bench

import (
	"bytes"
	"fmt"
	"html"
	"math"
	"slices"
)

// plot draws, as SVG, how far each figure of B1 to B12 lies from its target.
func plot(rows []row) []byte {
	const width, axis, doubling, top, line = 1000, 700, 70, 44, 20
	rows = slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return rank(r.id) == otherRank || r.margin <= 0 })
	height := top + line*len(rows) + 10
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="12">`+"\n", width, height)
	fmt.Fprintf(&svg, `<rect width="%d" height="%d" fill="white"/><text x="10" y="18" font-size="14">How many times better than its target each figure is</text>`+"\n", width, height)
	for step, label := range []string{"half", "target", "2x", "4x", "8x", "16x"} {
		x := axis + (step-1)*doubling
		fmt.Fprintf(&svg, `<path d="M%d %dV%d" stroke="#ccc"/><text x="%d" y="%d" text-anchor="middle">%s</text>`+"\n", x, top-4, height-8, x, top-10, label)
	}
	for i, r := range rows {
		y, length, colour := top+i*line, doubling*min(max(math.Log2(r.margin), -1), 4), "#2b7a4b"
		if length < 0 {
			colour = "#c0392b"
		}
		fmt.Fprintf(&svg, `<text x="10" y="%d">%s</text><text x="44" y="%d">%s</text><rect x="%.0f" y="%d" width="%.0f" height="14" fill="%s"/>`+"\n",
			y+12, r.id, y+12, html.EscapeString(r.what), axis+min(length, 0), y+1, max(math.Abs(length), 2), colour)
	}
	svg.WriteString("</svg>\n")
	return svg.Bytes()
}
