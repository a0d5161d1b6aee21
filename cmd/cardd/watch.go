package main

import "github.com/spf13/cobra"

func watchCommands() []*cobra.Command {
	return []*cobra.Command{statusCommand(), topCommand(), eventsCommand(), doctorCommand()}
}
