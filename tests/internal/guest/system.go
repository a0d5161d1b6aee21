package guest

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"syscall"
)

// system is the unpacked packages, and what has been chosen from them.
type system struct {
	all    tree
	byName map[string][]string
	chosen tree
	loaded []string
}

func newSystem(all tree) *system {
	s := &system{all: all, byName: map[string][]string{}, chosen: skeleton()}
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if path.Base(name) == "iscsid.conf" {
			// This setting would start iscsid through systemd.
			all[name] = file{0o644, regexp.MustCompile(`(?m)^iscsid\.startup.*`).ReplaceAll(all[name].data, nil)}
		}
		s.byName[path.Base(name)] = append(s.byName[path.Base(name)], name)
	}
	return s
}

// skeleton is what a root file system needs that no package here provides.
func skeleton() tree {
	t := tree{
		"etc/passwd": {0o644, []byte("root:x:0:0::/:/bin/sh\n")},
		"etc/mtab":   link("/proc/mounts"),
		"var/run":    link("/run"),
		"var/lock":   link("/run/lock"),
	}
	for _, dir := range merged {
		t[dir] = link("usr/" + dir)
	}
	for _, dir := range []string{"dev", "proc", "sys", "run", "mnt", "tmp", "var/lib/iscsi", "etc/multipath"} {
		t[dir] = file{mode: syscall.S_IFDIR | 0o755}
	}
	return t
}

func (s *system) kernel() ([]byte, error) {
	for name, f := range s.all {
		if strings.HasPrefix(path.Base(name), "vmlinuz") && f.is(0) {
			return f.data, nil
		}
	}
	return nil, errors.New("the kernel package has no vmlinuz")
}

func (s *system) initramfs(e edition) (tree, error) {
	for _, pattern := range e.programs {
		found := false
		for base, names := range s.byName {
			if match, _ := path.Match(pattern, base); match {
				found = true
				s.choose(names...)
			}
		}
		if !found {
			return nil, fmt.Errorf("no package has a file named %s", pattern)
		}
	}
	for _, module := range e.modules {
		if err := s.chooseModule(module); err != nil {
			return nil, fmt.Errorf("kernel module %s: %w", module, err)
		}
	}
	return s.chosen, nil
}

// choose takes files with whatever they point to or are linked against.
func (s *system) choose(names ...string) {
	for _, name := range names {
		f, exists := s.all[name]
		if _, done := s.chosen[name]; done || !exists {
			continue
		}
		s.chosen[name] = f
		if f.is(syscall.S_IFLNK) {
			s.choose(canonical(string(f.data)))
		} else if program, err := elf.NewFile(bytes.NewReader(f.data)); err == nil {
			libraries, _ := program.ImportedLibraries() // a static program has none
			for _, library := range libraries {
				s.choose(s.byName[library]...)
			}
		}
	}
}

var moduleDependencies = regexp.MustCompile("\x00depends=([^\x00]+)")

// chooseModule adds a module after those it needs, numbered in that order.
func (s *system) chooseModule(module string) error {
	module = strings.ReplaceAll(module, "-", "_")
	for base, names := range s.byName {
		stem, compression, isModule := strings.Cut(base, ".ko")
		if !isModule || strings.ReplaceAll(stem, "-", "_") != module || slices.Contains(s.loaded, module) {
			continue
		}
		code := s.all[names[0]].data
		if compression == ".xz" {
			var err error
			if code, err = command("", code, "xz", "--decompress"); err != nil {
				return err
			}
		}
		if match := moduleDependencies.FindSubmatch(code); match != nil {
			for needed := range strings.SplitSeq(string(match[1]), ",") {
				if err := s.chooseModule(needed); err != nil {
					return err
				}
			}
		}
		s.chosen[fmt.Sprintf("modules/%02d-%s.ko", len(s.loaded), module)] = file{0o644, quickToLoad(code)}
		s.loaded = append(s.loaded, module)
	}
	return nil
}

// quickToLoad hides a module's signature and type information, which take an
// emulated kernel seconds to check.
func quickToLoad(module []byte) []byte {
	module = bytes.TrimSuffix(module, []byte("~Module signature appended~\n"))
	return bytes.ReplaceAll(module, []byte("\x00.BTF\x00"), []byte("\x00.btf\x00"))
}

// root is every package but the kernel, whose modules the initramfs loads.
func (s *system) root() tree {
	t := skeleton()
	for name, f := range s.all {
		if !strings.HasPrefix(name, "usr/lib/modules/") && !strings.HasPrefix(name, "boot/") {
			t[name] = f
		}
	}
	// These would run programs that only a full installation has.
	maps.DeleteFunc(t, func(name string, _ file) bool {
		_, chosen := s.chosen[name]
		return strings.HasSuffix(name, ".rules") && !chosen
	})
	return t
}
