package claim

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net"
	"regexp"
	"strings"

	"github.com/cardd/cardd/conf"
)

// NewUser is the CHAP user of a volume that was made empty and never published.
const NewUser = "csi1/new"

// Key is what the controller and the nodes share. Each CHAP secret is derived from it, so none passes through Kubernetes.
type Key string

func (k Key) mac(text string) string {
	h := hmac.New(sha256.New, []byte(k))
	h.Write([]byte(text))
	return hex.EncodeToString(h.Sum(nil))
}

// ID tells keys apart, and gives nothing away.
func (k Key) ID() string { return k.mac("id")[:8] }

// CHAP is the credentials for a ticket.
func (k Key) CHAP(t Ticket) conf.CHAP {
	return conf.CHAP{User: t.String(), Secret: k.mac(t.String())[:32]}
}

// Ticket stands for one publication of a volume, from its first host to its last.
// It is stored as the volume's CHAP user, so the driver needs no state of its own.
type Ticket struct {
	// VolumeID keeps a clone or a restored volume, which inherits the user, from seeming published.
	VolumeID string
	Use
	// First says that no host has had the volume before, and that it was made empty.
	First        bool
	KeyID, Nonce string
}

var ticketText = regexp.MustCompile(`^csi1/([0-9a-f]{32})/(exclusive|shared)(-read-only)?/(first|again)/([0-9a-f]{8})/([0-9A-Za-z]{1,64})$`)

func (t Ticket) String() string {
	turn := "again"
	if t.First {
		turn = "first"
	}
	return strings.Join([]string{"csi1", t.VolumeID, t.Use.String(), turn, t.KeyID, t.Nonce}, "/")
}

// ParseTicket is the inverse of String.
func ParseTicket(user string) (Ticket, bool) {
	m := ticketText.FindStringSubmatch(user)
	if m == nil {
		return Ticket{}, false
	}
	return Ticket{VolumeID: m[1], Use: Use{Shared: m[2] == "shared", ReadOnly: m[3] != ""}, First: m[4] == "first", KeyID: m[5], Nonce: m[6]}, true
}

// Pass is what a host needs to log in, besides the Key. It travels as the publish context.
type Pass struct {
	Ticket
	// Initiator is the name that the volume admits.
	Initiator string
	// Portals has the best first.
	Portals []string
}

// Context is the inverse of PassIn.
func (p Pass) Context() map[string]string {
	return map[string]string{"ticket": p.String(), "initiator": p.Initiator, "portals": strings.Join(p.Portals, ",")}
}

// PassIn reads a publish context.
func PassIn(context map[string]string) (Pass, error) {
	ticket, ok := ParseTicket(context["ticket"])
	portals := strings.Split(context["portals"], ",")
	for _, portal := range portals {
		host, _, err := net.SplitHostPort(portal)
		ok = ok && err == nil && host != "" && host[0] != '-'
	}
	if !ok {
		return Pass{}, Invalid("the publish context is not one that this driver gives; call ControllerPublishVolume first")
	}
	return Pass{ticket, context["initiator"], portals}, nil
}
