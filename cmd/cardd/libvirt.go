package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/tools/attach"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/libvirt"
)

// withLibvirt gives `volume show` its other form.
func withLibvirt(cmd *cobra.Command) *cobra.Command {
	flags, show := cmd.Flags(), cmd.RunE
	wanted := flags.Bool("libvirt", false, "print the disk's XML for libvirt instead")
	device := flags.String("dev", "vda", "with --libvirt, the disk's `NAME` in its VM")
	portal := flags.String("portal", "", "with --libvirt, the `HOST:PORT` that QEMU logs in to (default: this node on loopback if it listens there, or with --api the node that answers)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case *wanted:
			return showLibvirtDisk(cmd, args[0], *device, *portal)
		case flags.Changed("dev") || flags.Changed("portal"):
			return usageError("--dev and --portal describe a disk for libvirt; add --libvirt")
		}
		return show(cmd, args)
	}
	return cmd
}

func showLibvirtDisk(cmd *cobra.Command, name, device, portal string) (err error) {
	disk, hasPortal := libvirt.Disk{Device: device}, cmd.Flags().Changed("portal")
	if err = libvirt.CheckDevice(device); err == nil && hasPortal {
		disk.Portal, err = libvirt.ParsePortal(portal)
	}
	if err != nil {
		return usageError("%w", err)
	}
	node, config, err := connect(cmd.Context(), cmd)
	if err != nil {
		return err
	}
	if disk.Volume, err = getVolume(cmd, node, name); err != nil {
		return err
	}
	if !hasPortal {
		if disk.Portal, err = nodePortal(cmd, node, config.ISCSI.Listen); err != nil {
			return err
		}
	}
	for _, warning := range disk.Warnings() {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", text.Safe(warning))
	}
	xml := disk.XML()
	return report(cmd, map[string]string{"xml": xml}, func(w io.Writer) { fmt.Fprint(w, xml) })
}

// nodePortal is the config's listen, or for a node at a URL, the portal that it advertises.
func nodePortal(cmd *cobra.Command, node *client.Client, listen string) (libvirt.Portal, error) {
	if isRemote(cmd) {
		status, err := getStatus(cmd.Context(), node)
		if err == nil {
			listen, err = attach.RemotePortal(status)
		}
		if err != nil {
			return libvirt.Portal{}, err
		}
	}
	return libvirt.ParsePortal(listen)
}
