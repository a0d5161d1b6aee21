package main

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/setup"
)

// namedConfig is the config that the user named, if any.
func namedConfig(cmd *cobra.Command, args []string) string {
	if len(args) > 0 {
		return args[0]
	}
	flag, _ := cmd.Flags().GetString("config")
	return cmp.Or(flag, os.Getenv("CARDD_CONFIG"))
}

// findConfig falls back on the system's config, and then on the sample node's.
func findConfig(cmd *cobra.Command, args []string) string {
	if path := namedConfig(cmd, args); path != "" {
		return path
	}
	if _, err := os.Stat(setup.SystemConfig); errors.Is(err, fs.ErrNotExist) {
		if sample, err := setup.SamplePath(); err == nil {
			if _, err := os.Stat(sample); err == nil {
				return sample
			}
		}
	}
	return setup.SystemConfig
}

// readConfig needs no access to the backends and secrets that the config names.
func readConfig(cmd *cobra.Command) (*conf.Config, error) {
	if isRemote(cmd) {
		return nil, usageError("`%s` works only on a node's own host, and takes no --api or $CARDD_API; run it there with --config", cmd.CommandPath())
	}
	config, err := conf.Read(findConfig(cmd, nil))
	if err != nil {
		return nil, usageError("%w", err)
	}
	return config, nil
}

// withNode adapts a command that talks to a running node.
func withNode(run func(cmd *cobra.Command, node *client.Client, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		node, _, err := connect(cmd.Context(), cmd)
		if err != nil {
			return err
		}
		return run(cmd, node, args)
	}
}

// flagOrEnv refuses an empty flag, which would fall back on the node's own rights.
func flagOrEnv(cmd *cobra.Command, flag, variable string) (string, error) {
	value, _ := cmd.Flags().GetString(flag)
	if value == "" && cmd.Flags().Changed(flag) {
		return "", usageError("--%s is empty; give it a value, or leave it out", flag)
	}
	return cmp.Or(value, os.Getenv(variable)), nil
}

// isRemote reports whether the command calls a node at a URL, and not that of a config.
func isRemote(cmd *cobra.Command) bool {
	return cmd.Flags().Changed("api") || os.Getenv("CARDD_API") != "" && !cmd.Flags().Changed("config")
}

// connect finds the node to call. The config is empty for a node at a URL.
func connect(ctx context.Context, cmd *cobra.Command) (node *client.Client, config *conf.Config, _ error) {
	urls, badURLs := flagOrEnv(cmd, "api", "CARDD_API")
	caFile, badCA := flagOrEnv(cmd, "ca-file", "CARDD_CA_FILE")
	token, err := readToken(cmd)
	if err = cmp.Or(badURLs, badCA, err); err != nil {
		return nil, nil, err
	}
	if isRemote(cmd) {
		if node, err = client.NewRemote(ctx, urls, caFile); err != nil {
			return nil, nil, usageError("%w", err)
		}
		config = new(conf.Config)
	} else {
		if config, err = readConfig(cmd); err != nil {
			return nil, nil, err
		}
		if token != "" && !strings.HasPrefix(token, api.TokenPrefix) { // the socket would take it for none
			return nil, nil, usageError("that is no access token; give what `cardd access create` printed, or for a node's admin.token, also --api")
		}
		node = client.New(ctx, config)
	}
	if token != "" {
		node.UseToken(token)
	}
	return node, config, nil
}

func readToken(cmd *cobra.Command) (string, error) {
	path, err := flagOrEnv(cmd, "token-file", "CARDD_TOKEN_FILE")
	token := strings.TrimSpace(os.Getenv("CARDD_TOKEN"))
	if path != "" {
		if token, err = text.ReadSecret(path); err != nil {
			return "", usageError("read the token: %w", err)
		}
	}
	if path != "" && token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", usageError("%s holds no token; put there the one word that `cardd access create` printed", cmp.Or(path, "$CARDD_TOKEN"))
	}
	return token, err
}

// follow runs a long operation under a progress bar, and returns its last event.
func follow(cmd *cobra.Command, node *client.Client, method, path string, body any) (last api.Event, _ error) {
	bar := progressBar{label: cmd.Name()}
	defer bar.close()
	err := node.Stream(cmd.Context(), method, path, body, func(e api.Event) {
		bar.update(e)
		last = e
	})
	return last, err
}
