//go:build !race && !cardd_poison

package pagebuf

const poisoning = false
