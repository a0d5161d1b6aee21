package catalog

import (
	"bytes"
	"encoding/json"
	"strings"
)

// These keep small records as blobs of JSON, whose keys hold their version.

func recordAt[T any](s *State, key string) (record T, exists bool) {
	encoded, exists := s.Blobs[key]
	exists = exists && json.Unmarshal(encoded, &record) == nil
	return record, exists
}

func recordsUnder[T any](s *State, prefix string) (records []T) {
	for key := range s.Blobs {
		if !strings.HasPrefix(key, prefix) {
			continue
		}
		if record, exists := recordAt[T](s, key); exists {
			records = append(records, record)
		}
	}
	return records
}

// putRecord changes nothing if the record is there already.
func (t *Tx) putRecord(key string, record any) {
	encoded, _ := json.Marshal(record) // none has a field that can fail
	if !bytes.Equal(t.Blobs[key], encoded) {
		t.PutBlob(key, encoded)
	}
}
