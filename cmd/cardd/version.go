package main

import (
	"fmt"
	"io"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/leaf/buildinfo"
)

// version is set by the linker in a release build.
var version string

func buildVersion() string { return buildinfo.Version(version) }

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: asInUse,
		RunE: func(cmd *cobra.Command, _ []string) error {
			build := map[string]string{"version": buildVersion(), "go": runtime.Version(), "arch": runtime.GOARCH}
			return report(cmd, build, func(w io.Writer) {
				fmt.Fprintf(w, "cardd %s (%s, %s)\n", build["version"], build["go"], build["arch"])
			})
		},
	}
}
