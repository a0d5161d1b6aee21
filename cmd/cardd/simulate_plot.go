package main

import (
	"bytes"
	"fmt"
	"html"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/coop"
)

// curve is a share of reads by the memory of the whole cluster.
type curve struct {
	label  string
	ideal  bool
	shares map[int64]float64
}

func curvesOf(results []coop.SimulationResult) []curve {
	var curves []curve
	add := func(label string, ideal bool, r coop.SimulationResult, share float64) {
		i := slices.IndexFunc(curves, func(c curve) bool { return c.label == label })
		if i < 0 {
			i, curves = len(curves), append(curves, curve{label, ideal, map[int64]float64{}})
		}
		curves[i].shares[int64(r.Nodes)*r.Memory] = share
	}
	for _, r := range results {
		add(fmt.Sprintf("%d × %s, %s", r.Nodes, r.Policy, r.Replacement), false, r, r.Disk)
	}
	for _, r := range results {
		add("ideal LRU", true, r, r.LRU)
		add("optimum", true, r, r.Optimum)
	}
	return curves
}

// plotSimulation draws the curves as SVG, with sizes on a logarithmic axis.
func plotSimulation(trace string, results []coop.SimulationResult) []byte {
	const left, right, top, bottom = 60.0, 600.0, 50.0, 370.0
	colours := []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"}
	curves := curvesOf(results)
	sizes := slices.Sorted(maps.Keys(curves[len(curves)-1].shares))
	low, high := math.Log2(float64(sizes[0]))-0.25, math.Log2(float64(sizes[len(sizes)-1]))+0.25
	x := func(size int64) float64 { return left + (right-left)*(math.Log2(float64(size))-low)/(high-low) }
	y := func(share float64) float64 { return bottom - (bottom-top)*share }

	var b bytes.Buffer
	label := func(x, y float64, anchor, text string) {
		fmt.Fprintf(&b, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", x, y, anchor, html.EscapeString(text))
	}
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 %d" font-family="sans-serif" font-size="12">`+"\n", max(425, 70+18*len(curves)))
	b.WriteString(`<rect width="100%" height="100%" fill="white"/>` + "\n")
	label(left, 28, "start", "Blocks read from the disk: "+strconv.Quote(filepath.Base(trace)))
	label((left+right)/2, bottom+42, "middle", "memory of all nodes together")
	for percent := 0; percent <= 100; percent += 20 {
		at := y(float64(percent) / 100)
		fmt.Fprintf(&b, `<path d="M%.1f %.1fH%.1f" stroke="#ddd"/>`+"\n", left, at, right)
		label(left-8, at+4, "end", fmt.Sprintf("%d%%", percent))
	}
	labelled := math.Inf(-1)
	for _, size := range sizes {
		if x(size)-labelled > 55 {
			labelled = x(size)
			label(labelled, bottom+20, "middle", conf.Size(size).String())
		}
	}
	for i, c := range curves {
		colour, dashes := colours[i%len(colours)], "none"
		if c.ideal {
			dashes = "5 4"
		}
		var points []string
		for _, size := range slices.Sorted(maps.Keys(c.shares)) {
			points = append(points, fmt.Sprintf("%.1f %.1f", x(size), y(c.shares[size])))
			fmt.Fprintf(&b, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`+"\n", x(size), y(c.shares[size]), colour)
		}
		legend := top + 18*float64(i)
		fmt.Fprintf(&b, `<path d="M%s M%.1f %.1fh24" fill="none" stroke="%s" stroke-width="2" stroke-dasharray="%s"/>`+"\n",
			strings.Join(points, " L"), right+20, legend, colour, dashes)
		label(right+50, legend+4, "start", c.label)
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}
