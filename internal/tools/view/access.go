package view

import (
	"cmp"
	"fmt"
	"io"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/leaf/text"
)

// AccessTokens prints one line for each token.
func AccessTokens(w io.Writer, tokens []api.AccessToken) {
	if len(tokens) == 0 {
		line(w, "No tokens. Make one with `cardd access create`.")
		return
	}
	t := newTable(w, "NAME", "ROLE", "SCOPE", "CREATED", "BY", "EXPIRES")
	for _, token := range tokens {
		expires := "never"
		if !token.Expires.IsZero() {
			expires = join(text.Time(token.Expires), when(token.Expired, "expired"))
		}
		t.row(token.Name, token.Role, cmp.Or(label.Format(token.Labels), "everything"), text.Time(token.Created), token.CreatedBy, expires)
	}
	t.end()
}

// Quotas prints one line for each quota.
func Quotas(w io.Writer, quotas []api.Quota) {
	if len(quotas) == 0 {
		line(w, "No quotas. Set one with `cardd quota set`.")
		return
	}
	t := newTable(w, "LABEL", "PROVISIONED", "VOLUMES", "NOTES")
	for _, q := range quotas {
		size, volumes, over := text.Bytes(q.UsedSize), fmt.Sprint(q.UsedVolumes), false
		if q.Size != nil {
			size, over = size+" of "+text.Bytes(int64(*q.Size)), q.UsedSize > int64(*q.Size)
		}
		if q.Volumes != nil {
			volumes, over = fmt.Sprint(volumes, " of ", *q.Volumes), over || q.UsedVolumes > *q.Volumes
		}
		t.row(q.Label, size, volumes, when(over, "over its quota"))
	}
	t.end()
}
