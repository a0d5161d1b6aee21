package pool

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// A note is a small file in which cardd describes a pool, a layer or a file
// that it is making. It is text, so that an operator can read it:
//
//	cardd VERSION CRC-32 of the JSON, in hex
//	JSON
const (
	noteVersion = 1
	maxNote     = 64 << 10
	// notesDir holds the notes on a directory and on the layers in it.
	notesDir = ".cardd"
)

// ErrDamagedNote means that a note is not what was written.
var ErrDamagedNote = errors.New("it is damaged")

func encodeNote(content any) []byte {
	body, _ := json.Marshal(content) // no note has a field that can fail
	return fmt.Appendf(nil, "cardd %d %08x\n%s\n", noteVersion, crc32.ChecksumIEEE(body), body)
}

func decodeNote(encoded []byte, content any) error {
	head, body, _ := bytes.Cut(bytes.TrimSuffix(encoded, []byte("\n")), []byte("\n"))
	var version, sum uint32
	if _, err := fmt.Sscanf(string(head), "cardd %d %x", &version, &sum); err != nil || version == 0 {
		return ErrDamagedNote
	}
	if version > noteVersion {
		return errors.New("it was written by a newer cardd; upgrade this node")
	}
	if crc32.ChecksumIEEE(body) != sum || json.Unmarshal(body, content) != nil {
		return ErrDamagedNote
	}
	return nil
}

func readWhole(path string, limit int64) ([]byte, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if Absent(err) {
		// An NFS client remembers that a name was missing until it opens the directory.
		for _, dir := range []string{filepath.Dir(filepath.Dir(path)), filepath.Dir(path)} {
			if opened, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0); err == nil {
				_ = opened.Close()
			}
		}
		file, err = os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, limit))
}

func readNote(path string, content any) error {
	encoded, err := readWhole(path, maxNote)
	if err != nil {
		return err
	}
	if err := decodeNote(encoded, content); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// writeNote stores a note whole or not at all. Name is os.Rename, or
// renameNew for a note that must not replace another.
func writeNote(path string, content any, name func(from, to string) error) error {
	return writeWhole(path, encodeNote(content), name)
}

func writeWhole(path string, encoded []byte, name func(from, to string) error) error {
	dir := filepath.Dir(path)
	if err := os.Mkdir(dir, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	temp, err := os.CreateTemp(dir, ".cardd-*.tmp")
	if err != nil {
		return err
	}
	_, err = temp.Write(encoded)
	_ = temp.Chmod(0o644) // a cluster of another user must be able to read a claim
	if err = errors.Join(err, temp.Sync(), temp.Close()); err == nil {
		err = name(temp.Name(), path)
	}
	if err != nil {
		_ = os.Remove(temp.Name()) // or else it is collected
	}
	return err
}

// Absent reports whether an error says that a path leads nowhere.
func Absent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) }
