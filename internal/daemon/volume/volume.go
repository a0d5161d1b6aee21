// Package volume serves the catalog's volumes on one node. It joins three jobs:
// route takes each command to the volume's owner, owner opens the volumes that
// are this node's and passes them on, and reshape changes their layers.
package volume

import (
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/daemon/volume/reshape"
	"github.com/cardd/cardd/internal/daemon/volume/route"
)

type (
	// Config is what a Manager works with.
	Config = owner.Config
	// Report is what one node knows of a volume beyond the catalog.
	Report = route.Report
)

// Manager is all three.
type Manager struct {
	*route.Router
	*owner.Keeper
	*reshape.Reshaper
}

// NewManager returns a manager that does nothing until Start.
func NewManager(c Config) *Manager {
	keeper := owner.NewKeeper(c)
	return &Manager{route.New(keeper), keeper, reshape.New(keeper)}
}

// Start begins to follow the catalog.
func (m *Manager) Start(sessions route.Sessions) { m.Router.Start(sessions, m.Reclaim) }
