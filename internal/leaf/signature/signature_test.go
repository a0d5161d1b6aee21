package signature

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/backend"
)

// size is the least that every tool takes, and a multiple of no unit but 4 KiB.
const size = 320*mib + 12*kib

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "disk")
	must(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, size)))
	return path
}

func expect(t *testing.T, path, want string) {
	t.Helper()
	d, err := backend.Open(path, backend.Options{ReadOnly: true})
	must(t, err)
	defer d.Close()
	if got, err := Of(d); got != want || err != nil {
		t.Errorf("got %q, want %q: %v", got, want, err)
	}
}

func shell(script, path string) (string, error) {
	cmd := exec.Command("sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin; "+script, path)
	cmd.Dir = filepath.Dir(path)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestWhatInstalledToolsMake(t *testing.T) {
	const wipe = "; dd if=/dev/zero of=$0 bs=8k count=1 conv=notrunc"
	const gpt4K = "printf 'g\\nw\\n' | fdisk -b 4096 $0"
	const luks = "printf secret | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 $0 -"
	ran := 0
	for _, c := range [][2]string{
		{"mkfs.ext2 $0", "an ext2 file system"},
		{"mkfs.ext3 -J size=4 $0", "an ext3 file system"},
		{"mkfs.ext4 $0", "an ext4 file system"},
		{"mkfs.ext4 -O ^has_journal -b 4096 $0", "an ext4 file system"},
		{"mkfs.xfs $0", "an XFS file system"},
		{"mkfs.btrfs $0", "a btrfs file system"},
		{"mkfs.f2fs $0", "an F2FS file system"},
		{"mkfs.ocfs2 -M local -J size=4M $0", "an OCFS2 file system"},
		{"mkfs.gfs2 -O -p lock_nolock $0", "a GFS2 file system"},
		{"mkfs.ntfs -FQ $0", "an NTFS file system"},
		{"mkfs.fat -F 16 $0", "a FAT file system"},
		{"mkfs.fat -F 32 $0", "a FAT file system"},
		{"mkfs.exfat $0", "an exFAT file system"},
		{"mkudffs $0", "a UDF file system"},
		{"mkudffs -b 4096 $0", "a UDF file system"},
		{"mkdir d; genisoimage -o $0 d", "an ISO 9660 file system"},
		{"mkdir d; mksquashfs d $0 -noappend", "a squashfs file system"},
		{"mkswap $0", "swap space"},
		{"mkswap -p 65536 $0", "swap space"},
		{"make-bcache -B $0", "a bcache device"},
		{luks, "a LUKS encrypted volume"},
		{luks + " --type luks1", "a LUKS encrypted volume"},
		{luks + wipe, "the backup of a LUKS header"},
		{"echo , | sfdisk -X dos $0", "an MBR partition table"},
		{"echo , | sfdisk -X gpt $0", "a GPT partition table"},
		{"echo , | sfdisk -X gpt $0" + wipe, "the backup of a GPT partition table"},
		{gpt4K, "a GPT partition table"},
		{gpt4K + wipe, "the backup of a GPT partition table"},
		{"qemu-img create -f qcow2 $0 1G", "a qcow2 image"},
	} {
		path := newFile(t)
		out, err := shell(c[0], path)
		if exit := new(exec.ExitError); errors.As(err, &exit) && exit.ExitCode() == 127 {
			t.Logf("not installed: %s", c[0])
			continue
		}
		ran++
		t.Run(c[0], func(t *testing.T) {
			if err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			expect(t, path, c[1])
		})
		must(t, os.Remove(path))
	}
	if ran == 0 {
		t.Error("none of the tools is installed")
	}
}

// The tools for these need a kernel driver or another system, so blkid vouches for the samples.
func TestWhatBlkidKnows(t *testing.T) {
	type marks map[int64]string
	md1 := func(at int64) marks {
		return marks{at: "\xfc\x4e\x2b\xa9\x01", at + 144: string(binary.LittleEndian.AppendUint64(nil, uint64(at/512)))}
	}
	zfs := func(label int64, magic string) marks {
		m := marks{}
		for slot := range int64(4) {
			m[label+(132+4*slot)*kib] = magic
		}
		return m
	}
	for i, c := range []struct {
		blkid, want string
		marks       marks
	}{
		{"linux_raid_member", "an MD RAID member", md1(0)},
		{"linux_raid_member", "an MD RAID member", md1(4 * kib)},
		{"linux_raid_member", "an MD RAID member", md1(size - 8*kib)},
		{"linux_raid_member", "an MD RAID member", marks{320*mib - 64*kib: "\xfc\x4e\x2b\xa9"}},
		{"linux_raid_member", "an MD RAID member", marks{320*mib - 64*kib: "\xa9\x2b\x4e\xfc"}},
		{"drbd", "a DRBD volume", marks{size - 4*kib + 60: "\x83\x74\x02\x6b", size - 4*kib + 82: "\x10"}},
		{"drbd", "a DRBD volume", marks{size - 4*kib + 60: "\x83\x74\x02\x6d", size - 4*kib + 82: "\x10"}},
		{"ceph_bluestore", "a Ceph BlueStore device", marks{0: "bluestore block device\n"}},
		{"VMFS_volume_member", "a VMFS datastore", marks{mib: "\x0d\xd0\x01\xc0"}},
		{"VMFS", "a VMFS datastore", marks{2 * mib: "\x5e\xf1\xab\x2f"}},
		{"oracleasm", "an Oracle ASM disk", marks{32: "ORCLDISK"}},
		{"ReFS", "a ReFS file system", marks{3: "ReFS"}},
		// blkid wants more of these, or knows them only in some versions.
		{"", "a ZFS pool member", zfs(0, "\x0c\xb1\xba")},
		{"", "a ZFS pool member", zfs(320*mib-256*kib, "\x00\x00\x00\x00\x00\xba\xb1\x0c")},
		{"", "an LVM2 physical volume", marks{512: "LABELONE", 536: "LVM2 001"}},
		{"", "a BitLocker encrypted volume", marks{0: "\xeb\x58\x90-FVE-FS-", 510: "\x55\xaa"}},
		{"", "a bcachefs file system", marks{4*kib + 24: "\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef"}},
		{"", "", nil},
	} {
		t.Run(fmt.Sprint(i, c.want), func(t *testing.T) {
			path := newFile(t)
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			must(t, err)
			for off, mark := range c.marks {
				_, err := file.WriteAt([]byte(mark), off)
				must(t, err)
			}
			must(t, file.Close())
			expect(t, path, c.want)
			if c.blkid == "" {
				return
			}
			if out, err := shell("blkid -p -o value -s TYPE $0", path); strings.TrimSpace(out) != c.blkid {
				t.Errorf("blkid says %q: %v", out, err)
			}
		})
	}
}

// sparse is a disk of zeros with data at both its ends. It fails the read of number failing.
type sparse struct {
	backend.Disk
	size           int64
	data           []byte
	reads, failing int
}

func (s *sparse) Size() int64 { return s.size }

func (s *sparse) Read(p []byte, off int64) error {
	if s.reads++; s.reads == s.failing || off < 0 || int64(len(p)) > s.size-off {
		return backend.ErrUnavailable
	}
	if off == 0 {
		copy(p, s.data)
	} else {
		copy(p[max(0, len(p)-len(s.data)):], s.data)
	}
	return nil
}

func TestUnreadableDiskIsNotEmpty(t *testing.T) {
	for failing := 1; failing <= 2; failing++ {
		if _, err := Of(&sparse{size: size, failing: failing}); !errors.Is(err, backend.ErrUnavailable) {
			t.Errorf("got %v", err)
		}
	}
}

func TestNoiseIsNothing(t *testing.T) {
	noise, source := make([]byte, headSize), rand.NewChaCha8([32]byte{})
	for range 20 {
		_, _ = source.Read(noise)
		if got, err := Of(&sparse{size: size, data: noise}); got != "" || err != nil {
			t.Errorf("got %q: %v", got, err)
		}
	}
}

func FuzzOf(f *testing.F) {
	for _, size := range []int64{0, 1, 511, 512, 1082, 4096, tailSize + 1, headSize + 1, 100 << 40, 1<<63 - 1} {
		f.Add(size, []byte("XFSB"))
		f.Add(size, []byte{1080: 0x53, 0xef})
	}
	f.Fuzz(func(t *testing.T, size int64, data []byte) {
		d := &sparse{size: max(size, 0), data: data}
		got, err := Of(d)
		if err != nil || d.reads > 2 || got == "" && size >= 4 && strings.HasPrefix(string(data), "XFSB") {
			t.Errorf("got %q after %d reads: %v", got, d.reads, err)
		}
	})
}
