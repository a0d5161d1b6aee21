package objects

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"

	"github.com/cardd/cardd/conf"
)

// maxPage bounds a page of a listing, which has up to 1,000 names of 1,024 bytes.
const maxPage = 8 << 20

// bucket speaks the four calls of S3 that backups need.
type bucket struct {
	config       conf.Backup
	name, prefix string
	pace         Pace
	// idle is how long a request may go without progress, and patience how long failures are retried.
	idle, patience time.Duration

	inPlace atomic.Bool

	mu       sync.Mutex
	client   *http.Client
	region   string
	skew     time.Duration
	answered time.Time
	// calmUntil holds back every request after one was throttled.
	calmUntil time.Time
	// signer keeps a key that it has derived from signsWith, and would not notice another secret.
	signer    *v4.Signer
	signsWith aws.Credentials
}

func newBucket(config conf.Backup, pace Pace) *bucket {
	name, prefix, _ := strings.Cut(strings.TrimPrefix(config.URL, "s3://")+"/", "/")
	return &bucket{
		config: config, name: name, prefix: prefix, pace: pace,
		idle: 10 * time.Second, patience: 30 * time.Second,
		region: cmp.Or(config.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), "us-east-1"),
	}
}

func (b *bucket) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.client != nil {
		b.client.CloseIdleConnections()
	}
}

func (b *bucket) ReplacesWhole() bool { return !b.inPlace.Load() }

// writesInPlace knows `rclone serve s3`, which calls itself AmazonS3, by the way
// that its library makes one ID of a request out of the other.
func writesInPlace(answer http.Header) bool {
	id := answer.Get("X-Amz-Request-Id")
	return strings.HasPrefix(answer.Get("Server"), "rclone") ||
		id != "" && answer.Get("X-Amz-Id-2") == base64.StdEncoding.EncodeToString([]byte(strings.Repeat(id, 4)))
}

// address is the bucket's URL, to which a slash and a key are added.
func (b *bucket) address(region string) string {
	if b.config.Endpoint != "" {
		return b.config.Endpoint + "/" + b.name
	}
	host := "s3." + region + ".amazonaws.com"
	if strings.HasPrefix(region, "cn-") {
		host += ".cn"
	}
	// AWS's certificate covers only one label before its own name.
	if strings.ContainsAny(b.name, "._") || b.name != strings.ToLower(b.name) {
		return "https://" + host + "/" + b.name
	}
	return "https://" + b.name + "." + host
}

func (b *bucket) Put(ctx context.Context, name string, data []byte) error {
	return b.call(ctx, request{method: http.MethodPut, key: b.prefix + name, body: data})
}

func (b *bucket) Delete(ctx context.Context, name string) error {
	err := b.call(ctx, request{method: http.MethodDelete, key: b.prefix + name})
	if errors.Is(err, ErrMissing) {
		return nil
	}
	return err
}

func (b *bucket) Get(ctx context.Context, name string, off int64, p []byte) (data []byte, err error) {
	length := int64(len(p))
	span := fmt.Sprintf("bytes=%d-%d", off, off+length-1)
	if off == Tail {
		span = fmt.Sprintf("bytes=-%d", length)
	}
	err = b.call(ctx, request{method: http.MethodGet, key: b.prefix + name, span: span, limit: length, buffer: p, accept: func(answer http.Header, body []byte) error {
		// A server may answer with the whole object, where the range covers it. The status tells nothing: rclone's is always 200.
		if off > 0 && !strings.HasPrefix(answer.Get("Content-Range"), fmt.Sprintf("bytes %d-", off)) {
			return errors.New("the server ignores ranges")
		}
		data = body
		if len(body) > 0 && &body[0] != &p[0] {
			data = p[:copy(p, body)]
		}
		return nil
	}})
	if errors.Is(err, errPastTheEnd) {
		if off == Tail { // rclone refuses a tail that is longer than the object
			return b.Get(ctx, name, 0, p)
		}
		return nil, nil
	}
	return data, err
}

type page struct {
	XMLName               xml.Name `xml:"ListBucketResult"`
	IsTruncated           bool
	NextContinuationToken string
	Contents              []struct {
		Key          string
		Size         int64
		LastModified time.Time
	}
}

func (b *bucket) List(ctx context.Context, prefix string, visit func(Object) error) error {
	query := url.Values{"list-type": {"2"}, "prefix": {b.prefix + prefix}}
	for {
		var got page
		err := b.call(ctx, request{method: http.MethodGet, query: query, limit: maxPage, accept: func(_ http.Header, body []byte) error {
			got = page{}
			if err := xml.Unmarshal(body, &got); err != nil {
				return fmt.Errorf("a listing is malformed: %w", err)
			}
			// Taken for the whole, part of a listing would make live data look unused.
			if got.IsTruncated && (got.NextContinuationToken == "" || got.NextContinuationToken == query.Get("continuation-token")) {
				return errors.New("a listing is cut short, and does not say how to go on")
			}
			return nil
		}})
		if err != nil {
			return err
		}
		for _, entry := range got.Contents {
			if name, ok := strings.CutPrefix(entry.Key, b.prefix); ok && !strings.HasSuffix(name, "/") {
				if err := visit(Object{name, entry.Size, entry.LastModified}); err != nil {
					return err
				}
			}
		}
		if !got.IsTruncated {
			return nil
		}
		query.Set("continuation-token", got.NextContinuationToken)
	}
}
