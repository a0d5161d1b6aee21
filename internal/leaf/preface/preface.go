// Package preface has the 8 bytes that open a connection to a node's peer port.
package preface

const (
	// Node is followed by one byte that names the service.
	Node = "CARDD-N"
	// Volunteer opens a volunteer's connection.
	Volunteer = "CARDD-G\n"
)
