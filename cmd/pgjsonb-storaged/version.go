package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/schema"
)

// release is the version of both the daemon and the Python shim.
const release = "0.1.0"

func version() string {
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range build.Settings {
			if setting.Key == "vcs.revision" {
				return fmt.Sprintf("%s+%.8s", release, setting.Value)
			}
		}
	}
	return release
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version, and those of the formats that it stores",
		Args:  noArguments,
		Run: func(*cobra.Command, []string) {
			fmt.Printf("%s %s (schema %d, layout %d; %s %s/%s)\n",
				program, version(), schema.Version, codec.LayoutVersion, runtime.Version(), runtime.GOOS, runtime.GOARCH)
		},
	}
}
