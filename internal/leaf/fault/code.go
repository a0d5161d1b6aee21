package fault

import "errors"

// Narrower kinds of a request's failure, which a program may have to tell apart.
var (
	ErrExists    = Errorf(ErrConflict, "the name is taken")
	ErrAttached  = Errorf(ErrConflict, "the volume is attached")
	ErrInUse     = Errorf(ErrConflict, "something depends on it")
	ErrQuota     = Errorf(ErrTooLarge, "over a quota")
	ErrPoolLimit = Errorf(ErrTooLarge, "over the pool's limit")
	// ErrUpgrade is of no wider kind, and ends a message.
	ErrUpgrade      = errors.New("upgrade every node first")
	ErrUnauthorized = errors.New("the token is missing, wrong, expired or revoked")
	ErrForbidden    = errors.New("the token does not allow this")
)

// reasons have their numbers in the peer protocol, and their codes in the API. Neither ever changes.
var reasons = [...]struct {
	kind error
	code string
}{
	1: {ErrUnauthorized, "unauthorized"}, 2: {ErrForbidden, "forbidden"}, 3: {ErrUpgrade, "upgrade_needed"},
	4: {ErrExists, "exists"}, 5: {ErrAttached, "attached"}, 6: {ErrInUse, "in_use"},
	7: {ErrQuota, "quota"}, 8: {ErrPoolLimit, "pool_limit"}, 9: {ErrNoSpace, "no_space"}, 10: {ErrNoQuorum, "no_quorum"},
}

func reasonOf(err error) uint8 {
	for number, r := range reasons {
		if number > 0 && errors.Is(err, r.kind) {
			return uint8(number)
		}
	}
	if remote, travelled := errors.AsType[*Remote](err); travelled {
		return remote.reason
	}
	return 0
}

// Code names the narrower kind of an error, if it has one, whichever node it arose on.
func Code(err error) string { return reasons[reasonOf(err)].code }

// Codes lists all that Code returns, but the empty one.
func Codes() (codes []string) {
	for _, r := range reasons[1:] {
		codes = append(codes, r.code)
	}
	return codes
}
