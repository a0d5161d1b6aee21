components:
  schemas:
    Volume:
      type: object
      allOf: [{$ref: '#/components/schemas/Settings'}]
      properties:
        name: {type: string}
        size: {type: integer}
        owner: {type: string}
        id: {type: string}
        target: {type: string}
        sector_size: {type: integer}
        read_only: {type: boolean}
        term: {type: integer}
        pinned: {type: boolean}
        restored_from: {type: string}
        existed: {type: boolean, description: In the answer to a restore that found the volume there and changed nothing}
        restoring: {$ref: '#/components/schemas/Restoring'}
        source: {type: string}
        source_deleted: {type: boolean}
        merging: {$ref: '#/components/schemas/Merge'}
        settings_tag: {type: string, description: Changes with the settings that are shown}
        holder: {type: string, description: The initiator that has an exclusive volume}
        evicted: {type: array, items: {type: string}, description: The initiators that may not log in}
        used: {type: integer, description: The bytes that its own layers take}
        used_unknown: {type: boolean, description: No node that has it open has said what it uses}
        uncounted: {type: array, items: {type: string}, description: 'The nodes that did not answer, whose part io, activity and sessions lack'}
        io: {$ref: '#/components/schemas/IO'}
        activity: {$ref: '#/components/schemas/Activity'}
        state: {type: string, enum: [online, degraded, waiting, offline]}
        reason: {type: string}
        layers: {type: array, items: {$ref: '#/components/schemas/Layer'}}
        snapshots: {type: array, items: {$ref: '#/components/schemas/Snapshot'}}
        sessions: {type: array, items: {$ref: '#/components/schemas/Session'}}
        write_back: {$ref: '#/components/schemas/WriteBack'}
    Layer:
      type: object
      properties:
        backend: {type: string}
        format: {type: string, enum: [raw, qcow2]}
        sealed: {type: boolean}
        disk_node: {type: string}
        created: {type: boolean}
    Snapshot:
      type: object
      properties:
        automatic: {type: boolean, description: It was taken for a clone and goes with that.}
        name: {type: string}
        size: {type: integer}
        created: {type: string, format: date-time}
        scheduled: {type: boolean}
    Session:
      type: object
      properties:
        node: {type: string}
        initiator: {type: string}
        address: {type: string}
    WriteBack:
      type: object
      properties:
        unknown: {type: boolean, description: "No owner has it open and answers, so the other fields mean nothing"}
        active: {type: boolean}
        reason: {type: string}
        dirty_bytes: {type: integer}
        dirty_seconds: {type: number, description: The age of the oldest dirty data}
        drain_seconds: {type: number, description: What all of it would take at the disk's recent rate}
        alone: {type: boolean, description: Only the owner has some of the journal}
        tolerance: {type: integer}
        holders: {type: array, items: {type: string}}
    Reads:
      type: object
      description: Bytes that reads took from each source; of a node since it started, of a volume each second
      properties:
        ram: {type: integer}
        ssd: {type: integer}
        peer: {type: integer}
        volunteer: {type: integer}
        disk: {type: integer}
        prefetched: {type: integer, description: The part of ram that prefetch had brought there}
    IO:
      type: object
      description: A volume's commands, counted over all nodes
      properties:
        reads: {type: integer}
        writes: {type: integer}
        read_bytes: {type: integer}
        write_bytes: {type: integer}
        errors: {type: integer}
        throttled_seconds: {type: number, description: The sum of the times that its limits held commands}
    Activity:
      type: object
      description: What a volume did in the last 3 to 4 seconds, over all nodes
      properties:
        read: {$ref: '#/components/schemas/Traffic'}
        write: {$ref: '#/components/schemas/Traffic'}
        flush: {$ref: '#/components/schemas/Traffic'}
        unmap: {$ref: '#/components/schemas/Traffic'}
        sources: {$ref: '#/components/schemas/Reads'}
    Traffic:
      type: object
      properties:
        iops: {type: number}
        bandwidth: {type: number, description: Bytes a second}
        p50: {type: number, description: The median latency in seconds}
        p99: {type: number}
        queue_depth: {type: number, description: The mean number of commands under way}
        throttled: {type: number, description: The mean number of commands that the volume's limits held}
        errors: {type: number, description: Failed commands a second}
    Merge:
      type: object
      properties:
        kind: {type: string, enum: [merge, flatten, restore]}
        done: {type: integer}
        total: {type: integer, description: 0 until it runs}
        waiting: {type: string}
    Restoring:
      type: object
      properties:
        volume: {type: string}
        done: {type: integer}
        total: {type: integer, description: 0 until it is known}
