package objects

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/cardd/cardd/internal/leaf/text"
)

// readCredentials looks in the file or the environment, and nowhere else.
func readCredentials(file string) (aws.Credentials, error) {
	if file == "" {
		found := credentialsOf(func(key string) string { return os.Getenv(strings.ToUpper(key)) })
		if !found.HasKeys() {
			return found, errors.New("there are no credentials for the backup store; set backup.credentials_file, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
		}
		return found, nil
	}
	content, err := text.ReadSecret(file)
	if err != nil {
		return aws.Credentials{}, fmt.Errorf("backup.credentials_file: %w", err)
	}
	found := parseCredentials(content)
	if !found.HasKeys() {
		return found, fmt.Errorf("%s has no credentials; write aws_access_key_id and aws_secret_access_key to it, under [default]", file)
	}
	return found, nil
}

func parseCredentials(content string) aws.Credentials {
	values, inDefault := map[string]string{}, false
	for line := range strings.Lines(content) {
		for _, comment := range []string{" #", " ;", "\t#", "\t;"} {
			line, _, _ = strings.Cut(line, comment)
		}
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "[") {
			inDefault = strings.Trim(line, "[] \t") == "default"
		} else if key, value, ok := strings.Cut(line, "="); ok && inDefault {
			values[strings.ToLower(strings.TrimSpace(key))] = strings.Trim(value, " \t\"'")
		}
	}
	return credentialsOf(func(key string) string { return values[key] })
}

func credentialsOf(value func(key string) string) aws.Credentials {
	return aws.Credentials{AccessKeyID: value("aws_access_key_id"), SecretAccessKey: value("aws_secret_access_key"), SessionToken: value("aws_session_token")}
}
