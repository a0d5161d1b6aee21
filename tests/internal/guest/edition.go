package guest

import "slices"

// edition is what a guest is made of.
type edition struct {
	name string
	// packages are unpacked, never installed. The kernel and the libraries, whose
	// names change with each release, are found through their dependencies.
	packages []string
	// programs are the file names that the initramfs needs, beside their libraries.
	programs []string
	// modules are loaded in this order. One that is missing is built in.
	modules  []string
	memory   string
	rootSize int
}

var client = edition{
	name: "guest", memory: "512M", rootSize: 256 << 20,
	// The smaller cloud kernel will not do: it has no ALUA handler.
	packages: []string{"linux-image-amd64", "busybox-static", "open-iscsi", "multipath-tools", "dmsetup", "udev", "sg3-utils", "e2fsprogs"},
	programs: []string{
		"busybox", "iscsid", "iscsiadm", "iscsid.conf", "mke2fs", "mke2fs.conf", "mkfs.ext4", "e2fsck", "fsck.ext4",
		"multipath", "multipathd", "mpathpersist", "dmsetup", "systemd-udevd", "udevadm", "scsi_id",
		"libcheck*.so", "libprio*.so", "libgcc_s.so.1", "ld-linux-x86-64.so.2", "sg_*",
		"*-dm.rules", "*-dm-notify.rules", "*-dm-mpath.rules", "60-persistent-storage.rules",
	},
	modules: []string{
		"virtio_pci", "virtio_net", "virtio_blk", "virtio_rng", "crc32c_generic", "crc32c_intel", "ext4",
		"scsi_dh_alua", "sd_mod", "sg", "iscsi_tcp", "dm_multipath", "dm_service_time", "dm_round_robin",
	},
}

var lab = edition{
	name: "lab", memory: "1G", rootSize: 512 << 20,
	packages: slices.Concat(client.packages, []string{
		"nfs-kernel-server", "nfs-common", "rpcbind", "netbase", "libtirpc-common", "kpartx", "systemd", "mount", "util-linux",
	}),
	programs: slices.Concat(client.programs, []string{
		"rpcbind", "rpc.statd", "sm-notify", "mount.nfs", "rpc.nfsd", "rpc.mountd", "exportfs", "nfsdcld", //nolint:misspell // a program's name
		"netconfig", "protocols", "rpc", "services", "kpartx", "debugfs", "dumpe2fs", "50-udev-default.rules", "99-systemd.rules",
	}),
	modules: slices.Concat(client.modules, []string{"autofs4", "nfsv3", "nfsv4", "nfsd", "target_core_iblock", "target_core_file", "iscsi_target_mod"}),
}

var worker = edition{
	name: "worker", memory: "1G", rootSize: 512 << 20,
	packages: slices.Concat(client.packages, []string{"xfsprogs"}),
	programs: slices.Concat(client.programs, []string{"resize2fs", "dumpe2fs", "mkfs.xfs", "xfs_growfs", "xfs_repair"}),
	modules:  slices.Concat(client.modules, []string{"xfs"}),
}
