# Without a tag, the binary takes its version from Go's build information.
VERSION ?= $(patsubst v%,%,$(shell git describe --tags --dirty 2>/dev/null))
ARCHES ?= amd64 arm64
FUZZTIME ?= 30s
# A regular expression, as in `make bench BENCH=B1`.
BENCH ?= .
# A regular expression for scenarios, and their storage: `make lab LAB=PowerCut STORAGE=nfs4`.
LAB ?= .
STORAGE ?= nfs3,nfs4,lun

GOLANGCI_LINT := bin/golangci-lint-v2.15.0
NFPM := bin/nfpm-v2.48.0

TEST_PACKAGES := gcc libc6-dev libiscsi-bin qemu-system-x86 qemu-utils qemu-block-extra nbdkit \
	busybox-static cpio kmod e2fsprogs nftables iproute2 chromium curl fonts-dejavu-core systemd strace

.PHONY: build csi run test lint bench soak sim lab fuzz package clean test-tools

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/cardd ./cmd/cardd

# The Kubernetes driver. packaging/Containerfile puts it in an image.
csi:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o bin/cardd-csi ./cmd/cardd-csi

# A three-node cluster on loopback. See scripts/run.sh for its ports.
run: build
	@exec bash scripts/run.sh bin/cardd

test-tools:
	@bash scripts/apt-install.sh $(TEST_PACKAGES)
	@bash scripts/conda-install.sh $(CURDIR)/bin/conda

test: test-tools
	CGO_ENABLED=1 go test -race -timeout 20m $$(go list ./... | grep -v '^github.com/cardd/cardd/tests\(/\|$$\)')
	go test -p 1 -timeout 60m ./tests/...

lint: $(GOLANGCI_LINT)
	$(GOLANGCI_LINT) run ./...

bench:
	@bash scripts/apt-install.sh $(TEST_PACKAGES) tgt
	@bash scripts/conda-install.sh $(CURDIR)/bin/conda
	go test ./tests/bench -run "^$$" -bench "$(BENCH)" -benchtime 1x -timeout 0 -v

# 200 faults and, beside them, the 20-minute mixed load. SEED repeats a run's faults.
soak: test-tools
	go test ./tests/fault -run 'TestFaults|TestMixedLoad' -count 1 -timeout 0 -v \
		-args -faults=200 -clusters=4 -duration=20m -seed=$(or $(SEED),$(shell date +%s))

# A simulated cluster: `make sim SEED=7 SEEDS=1000`. HISTORY=1 prints all that happens.
# POOL=files, device or unreserved fixes the kind of pool.
sim:
	@go build -o bin/sim ./tests/sim
	@bin/sim -seed $(or $(SEED),1) -seeds $(or $(SEEDS),1) $(if $(HISTORY),-history) $(if $(POOL),-pool $(POOL)) $(if $(WITHOUT),-without $(WITHOUT))

# Real NFS, a real LUN, libvirt and the Kubernetes driver, with emulated guests. Their logs stay in bin/lab.
# Debian 12 has libvirt's services in libvirt-daemon-system, which this leaves out.
lab: test-tools
	@bash scripts/apt-install.sh libvirt-daemon libvirt-daemon-driver-qemu libvirt-clients
	rm -rf bin/lab && mkdir -p bin/lab
	CI=true go test ./tests/lab -run 'TestLab/($(LAB))' -count 1 -timeout 60m -v -artifacts -outputdir $(CURDIR)/bin/lab \
		-args -storage=$(STORAGE)
	CI=true go test ./tests/csi -run 'TestHosts/($(LAB))' -count 1 -timeout 60m -v -args -guests

fuzz:
	@bash scripts/fuzz.sh $(FUZZTIME)

package: $(NFPM)
	@bash scripts/package.sh $(NFPM) '$(VERSION)' $(ARCHES)

clean:
	rm -rf bin dist .run

$(GOLANGCI_LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	mv bin/golangci-lint $@

$(NFPM):
	GOBIN=$(CURDIR)/bin go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
	mv bin/nfpm $@
