package objects

import (
	"strings"
	"testing"

	"github.com/cardd/cardd/conf"
)

func TestAddress(t *testing.T) {
	for _, c := range []struct{ url, endpoint, region, want string }{
		{"s3://shop/a", "", "eu-west-1", "https://shop.s3.eu-west-1.amazonaws.com"},
		{"s3://shop.example", "", "cn-north-1", "https://s3.cn-north-1.amazonaws.com.cn/shop.example"},
		{"s3://shop/a/b", "http://127.0.0.1:1", "x", "http://127.0.0.1:1/shop"},
	} {
		if got := newBucket(conf.Backup{URL: c.url, Endpoint: c.endpoint}, nil).address(c.region); got != c.want {
			t.Errorf("%s is at %s, want %s", c.url, got, c.want)
		}
	}
}

const profiles = "[other]\naws_access_key_id=no\n[ default ] # mine\r\n; a comment\nAWS_Access_Key_ID = id\r\naws_secret_access_key = \"a/b=\" # old\n[last]\naws_session_token=no"

func TestOnlyTheDefaultProfileCounts(t *testing.T) {
	if got := parseCredentials(profiles); got.AccessKeyID != "id" || got.SecretAccessKey != "a/b=" || got.SessionToken != "" {
		t.Errorf("got %+v", got)
	}
}

func TestCredentialsFromTheEnvironment(t *testing.T) {
	t.Setenv("AWS_ACCESS_KEY_ID", "id")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	t.Setenv("AWS_SESSION_TOKEN", "token")
	if _, err := readCredentials(""); err == nil || !strings.Contains(err.Error(), "credentials_file") {
		t.Errorf("with no secret: %v", err)
	}
	t.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	if got, err := readCredentials(""); err != nil || got.AccessKeyID+got.SecretAccessKey+got.SessionToken != "idsecrettoken" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzCredentials(f *testing.F) {
	f.Add(profiles)
	f.Fuzz(func(t *testing.T, content string) {
		if got := parseCredentials(content); strings.Contains(got.AccessKeyID+got.SessionToken, "\n") {
			t.Errorf("a header would span lines: %+v", got)
		}
	})
}
