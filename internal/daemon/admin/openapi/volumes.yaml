paths:
  /v1/volumes:
    get:
      operationId: listVolumes
      parameters: [{$ref: '#/components/parameters/Label'}]
      summary: List the volumes
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Volume'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: createVolume
      summary: Create a volume or a clone
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/CreateVolume'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    get:
      operationId: showVolume
      summary: Describe a volume
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
    patch:
      operationId: setVolume
      parameters: [{name: settings_tag, in: query, description: Change nothing unless the volume still has this one, schema: {type: string}}]
      summary: Change settings, as a JSON merge patch in which null restores a default
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Settings'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
    delete:
      operationId: deleteVolume
      summary: Delete a volume that is not attached, and the files that cardd made for it
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/retire:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: retireVolume
      summary: Delete a volume that is not attached, but keep its snapshots
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/resize:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: resizeVolume
      summary: Grow a volume
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Resize'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/move:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: moveVolume
      summary: Hand a volume to another node
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Move'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/rename:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: renameVolume
      summary: Give a volume that is not attached, and its target, another name
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Rename'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/recover:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: recoverVolume
      summary: Bring a volume online although its journal is lost, or a layer was replaced
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Recover'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/flatten:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: flattenVolume
      summary: Make a clone independent of its source
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/verify:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: verifyVolume
      summary: Compare every byte of a volume's sealed layers with their digests
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/export:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: exportVolume
      summary: Copy a volume or snapshot to a new file
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Export'}}}}
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/import:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: importVolume
      summary: Make a new volume of an image
      requestBody:
        description: One line of JSON as in the schema Import, then an image stream (docs/api.md) or raw_length plain bytes
        content: {application/octet-stream: {}}
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/download:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: downloadVolume
      summary: Stream a volume or snapshot to the caller
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Download'}}}}
      responses:
        "200": {description: An image stream (docs/api.md). Only its end frame means success. After a failure the trailer Cardd-Code has the code., content: {application/octet-stream: {}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/hints:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: hint
      summary: Queue ranges for prefetch
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Hints'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/HintsTaken'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/warm:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: warm
      summary: Load a volume into the cluster's cache
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Warm'}}}}
      responses:
        "200": {$ref: '#/components/responses/Progress'}
        default: {$ref: '#/components/responses/Failure'}
  /v1/cache/drop:
    post:
      operationId: dropCache
      summary: Forget what every node caches
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/DropCache'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
components:
  schemas:
    CreateVolume:
      type: object
      allOf: [{$ref: '#/components/schemas/Settings'}]
      required: [name]
      properties:
        name: {type: string}
        backend: {type: string}
        format: {type: string, enum: [raw, qcow2]}
        size: {$ref: '#/components/schemas/Size'}
        from: {type: string}
        read_only: {type: boolean}
        sector_size: {type: integer}
        disk_node: {type: string}
        no_allow: {type: boolean, description: A clone does not inherit its source's allow list}
        no_labels: {type: boolean, description: Do not inherit the labels of the source}
        no_chap: {type: boolean, description: A clone does not inherit its source's CHAP credentials}
        take_over: {type: boolean, description: Accept a backend that another cluster has claimed}
    Range:
      type: object
      description: A run of bytes
      required: [offset, length]
      properties:
        offset: {type: integer}
        length: {type: integer}
    Warm:
      type: object
      description: A range, the boot profile, or with neither, the whole volume
      properties:
        range: {$ref: '#/components/schemas/Range'}
        profile: {type: boolean}
    Resize:
      type: object
      required: [size]
      properties:
        size: {$ref: '#/components/schemas/Size'}
    Move:
      type: object
      required: [node]
      properties:
        node: {type: string}
        pin: {type: boolean}
    Export:
      type: object
      required: [path]
      properties:
        snapshot: {type: string}
        path: {type: string}
        format: {type: string, enum: [raw, qcow2]}
    Import:
      type: object
      allOf: [{$ref: '#/components/schemas/Settings'}]
      properties:
        size: {$ref: '#/components/schemas/Size'}
        read_only: {type: boolean}
        sector_size: {type: integer}
        raw_length: {type: integer, description: So many plain bytes follow in place of an image stream}
    Download:
      type: object
      properties:
        snapshot: {type: string}
    Recover:
      type: object
      required: [accept_loss]
      properties:
        accept_loss: {type: boolean}
    Rename:
      type: object
      required: [name]
      properties:
        name: {type: string}
    Hints:
      type: object
      required: [ranges]
      properties:
        ranges: {type: array, items: {$ref: '#/components/schemas/Range'}, maxItems: 65536}
    HintsTaken:
      type: object
      properties:
        accepted: {type: integer}
    DropCache:
      type: object
      properties:
        volume: {type: string}
    Settings:
      type: object
      properties:
        attach: {type: string, enum: [shared, exclusive]}
        labels: {type: object, additionalProperties: {type: string}}
        policy: {type: string, enum: [none, local, hdc, hscc, gms]}
        prefetch: {type: string, enum: ["off", auto]}
        write: {type: string, enum: [through, back]}
        flush: {type: string, enum: [disk, journal, peers]}
        reliability: {type: string, enum: [low, medium, high]}
        iops: {type: integer}
        bandwidth: {$ref: '#/components/schemas/Size'}
        allow: {type: array, items: {type: string}}
        chap: {$ref: '#/components/schemas/CHAP'}
        schedules: {type: array, maxItems: 8, items: {$ref: '#/components/schemas/Schedule'}}
    Schedule:
      type: object
      properties:
        every: {type: string, description: An interval such as 15m or 1d}
        cron: {type: string, description: Five fields in UTC; or after CRON_TZ=ZONE in that zone}
        keep: {type: integer, minimum: 1, maximum: 230}
        backup: {type: boolean}
    CHAP:
      type: object
      properties:
        user: {type: string}
        secret: {type: string, minLength: 12, maxLength: 255, writeOnly: true}
        mutual_user: {type: string}
        mutual_secret: {type: string, minLength: 12, maxLength: 255, writeOnly: true}
