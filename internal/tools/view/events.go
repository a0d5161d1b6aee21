package view

import (
	"cmp"
	"encoding/json"
	"io"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

// Event prints one line, whose columns do not depend on other events.
func Event(w io.Writer, o api.Occurrence) {
	what := o.Text
	if len(o.Values) > 0 && o.By != "" {
		values, _ := json.Marshal(o.Values) // they came as JSON
		what += " " + string(values)
	}
	if o.By != "" {
		what += " by " + o.By
	}
	if o.From != "" && o.From != o.By {
		what += " from " + o.From
	}
	if o.Outcome != "" && o.Outcome != api.OutcomeOK {
		what += ": FAILED (" + o.Outcome + ") " + o.Error
	}
	line(w, "%s  %-9s  %-6s  %-12s  %s", text.Time(o.Time), o.Kind, o.Node, cmp.Or(o.Volume, "-"), what)
}
