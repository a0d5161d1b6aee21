package objects

import "time"

// Hurry shortens a bucket's time-outs.
func Hurry(store Store, idle, patience time.Duration) {
	b := store.(*bucket)
	b.idle, b.patience = idle, patience
}
