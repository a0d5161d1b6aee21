package objects

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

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
	signer       *v4.Signer
	// idle is how long a request may go without progress, and patience how long failures are retried.
	idle, patience time.Duration

	mu       sync.Mutex
	client   *http.Client
	region   string
	skew     time.Duration
	answered time.Time
	// calmUntil holds back every request after one was throttled.
	calmUntil time.Time
}

func newBucket(config conf.Backup, pace Pace) *bucket {
	name, prefix, _ := strings.Cut(strings.TrimPrefix(config.URL, "s3://")+"/", "/")
	return &bucket{
		config: config, name: name, prefix: prefix, pace: pace,
		signer: v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true }),
		idle:   10 * time.Second, patience: 30 * time.Second,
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
	err = b.call(ctx, request{method: http.MethodGet, key: b.prefix + name, span: span, limit: length, buffer: p, accept: func(status int, body []byte) error {
		// A server may answer with the whole object, where the range covers it.
		if status != http.StatusPartialContent && off > 0 {
			return errors.New("the server ignores ranges")
		}
		data = body
		if len(body) > 0 && &body[0] != &p[0] {
			data = p[:copy(p, body)]
		}
		return nil
	}})
	if errors.Is(err, errPastTheEnd) {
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
		err := b.call(ctx, request{method: http.MethodGet, query: query, limit: maxPage, accept: func(_ int, body []byte) error {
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
