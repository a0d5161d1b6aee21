package objects

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	firstPause, longestPause = 50 * time.Millisecond, 5 * time.Second
	// coldPatience is for a server that cannot be dialled and has not answered lately.
	coldPatience = time.Second
	// wrongClock is a difference from the server's clock that may explain a refusal.
	wrongClock = 4 * time.Minute
)

var (
	errPastTheEnd = errors.New("the range starts after the object's end")
	regionPattern = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)
)

// call sends a request until it succeeds, is refused for good, or has failed for too long.
func (b *bucket) call(ctx context.Context, r request) error {
	digest := sha256.Sum256(r.body)
	var last error
	var firstFailure time.Time
	for pause, idle := firstPause, b.idle; ; pause = min(2*pause, longestPause) {
		a, calm, err := b.prepare()
		if err != nil {
			return fault.Errorf(fault.ErrUnreachable, "%w", err)
		}
		a.digest, a.idle = hex.EncodeToString(digest[:]), idle
		if last != nil {
			calm = max(calm, pause/2+rand.N(pause/2))
		}
		if err = sleep(ctx, calm); err == nil {
			began := time.Now()
			if last = b.send(ctx, r, a); time.Since(began) >= idle && len(r.body) > 0 {
				idle *= 2 // on a slow link, the end of an upload is long in buffers
			}
		}
		if errors.Is(ctx.Err(), context.Canceled) {
			return ctx.Err()
		}
		patience := time.Duration(0)
		if err == nil {
			if patience, last = b.judge(last, a, pause); patience == 0 {
				return last
			}
		}
		if firstFailure.IsZero() {
			firstFailure = time.Now()
		}
		if ctx.Err() != nil || time.Since(firstFailure) > patience {
			return fault.Errorf(fault.ErrUnreachable, "the backup store %s is unavailable: %v", b.address(a.region), cmp.Or(last, err))
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// prepare also says how long to wait for a server that throttles.
func (b *bucket) prepare() (a attempt, calm time.Duration, err error) {
	if a.credentials, err = readCredentials(b.config.CredentialsFile); err != nil {
		return a, 0, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.client == nil {
		b.client, err = newClient(b.config.CAFile)
	}
	if a.credentials != b.signsWith {
		b.signer, b.signsWith = v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true }), a.credentials
	}
	a.client, a.signer, a.region, a.skew = b.client, b.signer, b.region, b.skew
	return a, time.Until(b.calmUntil), err
}

// judge learns from an attempt's outcome. It returns for how long such failures
// are worth retrying, or 0 and the request's result.
func (b *bucket) judge(err error, a attempt, pause time.Duration) (time.Duration, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if refused, ok := errors.AsType[*refusal](err); ok {
		b.answered = time.Now()
		if b.corrects(refused, a) || b.passes(refused, pause) {
			return b.patience, err
		}
		return 0, b.explain(refused)
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return 0, fault.Errorf(fault.ErrUnreachable, "the backup store's certificate is not trusted; name its authority in backup.ca_file: %v", err)
	}
	if errors.Is(err, http.ErrSchemeMismatch) {
		return 0, fault.Errorf(fault.ErrUnreachable, "%s does not speak TLS; start backup.endpoint with http://", b.config.Endpoint)
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok && failure.Op == "dial" && time.Since(b.answered) > b.patience {
		return min(coldPatience, b.patience), err
	}
	if err == nil {
		b.answered = time.Now()
		return 0, nil
	}
	return b.patience, err
}

// corrects adopts the server's time or region, if the attempt had another.
func (b *bucket) corrects(r *refusal, a attempt) bool {
	if r.status/100 != 3 && r.status != http.StatusBadRequest && r.status != http.StatusForbidden {
		return false
	}
	if region := cmp.Or(r.header.Get("X-Amz-Bucket-Region"), r.Region); region != a.region && regionPattern.MatchString(region) {
		b.region = region
		return true
	}
	now, err := http.ParseTime(r.header.Get("Date"))
	if err != nil || (time.Until(now)-a.skew).Abs() < wrongClock && r.Code != "RequestTimeTooSkewed" {
		return false
	}
	b.skew = time.Until(now)
	return true
}

// passes reports whether the refusal is one that goes away by itself.
func (b *bucket) passes(r *refusal, pause time.Duration) bool {
	switch r.Code {
	case "RequestTimeout", "OperationAborted", "IncompleteBody", "BadDigest", "XAmzContentSHA256Mismatch":
		return true
	}
	if r.Code == "SlowDown" || r.status == http.StatusTooManyRequests || r.status == http.StatusServiceUnavailable {
		seconds, _ := strconv.ParseUint(r.header.Get("Retry-After"), 10, 16)
		if until := time.Now().Add(min(max(pause/4, time.Duration(seconds)*time.Second), b.patience)); until.After(b.calmUntil) {
			b.calmUntil = until
		}
		return true
	}
	return r.status == http.StatusOK || r.status == http.StatusRequestTimeout || r.status >= 500 && r.status != http.StatusNotImplemented
}

func (b *bucket) explain(r *refusal) error {
	source := cmp.Or(b.config.CredentialsFile, "the AWS_* variables")
	var problem string
	switch r.Code {
	case "NoSuchKey":
		return ErrMissing
	case "NoSuchBucket":
		problem = fmt.Sprintf("the bucket %s does not exist; create it, or correct backup.url", b.name)
	case "InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken", "ExpiredToken", "InvalidSecurity":
		problem = "the backup store refuses the credentials; correct them in " + source
	case "AccessDenied", "AllAccessDisabled":
		problem = fmt.Sprintf("the credentials in %s have no access; let them list, get, put and delete under %s", source, b.config.URL)
	case "InvalidObjectState":
		problem = "an object is archived; keep backups in a storage class that can be read at once"
	default:
		if r.status == http.StatusRequestedRangeNotSatisfiable {
			return errPastTheEnd
		}
		problem = "the backup store refuses a request; check backup.url, backup.endpoint and backup.region"
	}
	return fault.Errorf(fault.ErrUnreachable, "%s (%v)", problem, r)
}
