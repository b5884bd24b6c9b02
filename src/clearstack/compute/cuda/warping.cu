// Grid warping; compute/device.py states what each kernel computes. This follows kernels.cu in one module.

__device__ inline float displacement_at(const float* table, index_t count, float reach, float distance) {
    float at = fminf(fabsf(distance) / reach, 1.f) * (count - 1);
    index_t below = at < count - 2 ? (index_t)at : count - 2;
    float value = table[below] + (at - below) * (table[below + 1] - table[below]);
    return distance < 0.f ? -value : value;
}

// Each voxel gathers from the edge points around it, so that no two threads write to one place.
extern "C" __global__ void proximity(const index_t* numbers, const float* edges, const float* table, index_t count,
                                     float reach, float spread, float hz, float hy, float hx,
                                     index_t bz, index_t by, index_t bx,
                                     index_t planes, index_t height, index_t width, float* sums) {
    const index_t size = planes * height * width;
    const float limit = TANGENT_REACH * spread * TANGENT_REACH * spread;
    const float per_step = (count - 1) / reach;
    EACH(at, size) {
        index_t z = at / (height * width), y = at / width % height, x = at % width;
        float weighted = 0.f, strength = 0.f, cover = 0.f;
        for (index_t k = z > bz ? z - bz : 0; k <= z + bz && k < planes; k++)
        for (index_t j = y > by ? y - by : 0; j <= y + by && j < height; j++)
        for (index_t i = x > bx ? x - bx : 0; i <= x + bx && i < width; i++) {
            index_t number = numbers[(k * height + j) * width + i];
            if (number < 0) continue;
            const float* edge = edges + 8 * number;
            float dz = (z - k) * hz - edge[0], dy = (y - j) * hy - edge[1], dx = (x - i) * hx - edge[2];
            float normal = dz * edge[3] + dy * edge[4] + dx * edge[5];
            float along = dz * dz + dy * dy + dx * dx - normal * normal;
            if (fabsf(normal) > reach || along > limit) continue;
            float rest = 1.f - along / limit, weight = rest * rest * rest, half = 0.5f * edge[7];
            normal = floorf(fabsf(normal) * per_step + 0.5f) / per_step;
            float change = displacement_at(table, count, reach, normal + half)
                         - displacement_at(table, count, reach, normal - half);
            weighted += weight * edge[6] * change / edge[7];
            strength += weight * edge[6];
            cover += weight;
        }
        sums[at] = weighted;
        sums[size + at] = strength;
        sums[2 * size + at] = cover;
    }
}

__device__ inline float sample(const float* volume, const index_t* size, const float* place) {
    index_t low[3], high[3];
    float share[3], total = 0.f;
    for (int axis = 0; axis < 3; axis++) {
        float at = fminf(fmaxf(place[axis], 0.f), size[axis] - 1.f);
        low[axis] = (index_t)at;
        high[axis] = low[axis] + 1 < size[axis] ? low[axis] + 1 : low[axis];
        share[axis] = at - low[axis];
    }
    for (int corner = 0; corner < 8; corner++) {
        index_t at = 0;
        float weight = 1.f;
        for (int axis = 0; axis < 3; axis++) {
            bool far = corner >> axis & 1;
            at = at * size[axis] + (far ? high[axis] : low[axis]);
            weight *= far ? share[axis] : 1.f - share[axis];
        }
        total += weight * volume[at];
    }
    return total;
}

extern "C" __global__ void warp(const float* image, const float* displacement,
                                index_t planes, index_t height, index_t width, float* out) {
    const index_t size[3] = {planes, height, width}, count = planes * height * width;
    EACH(at, count) {
        float target[3] = {(float)(at / (height * width)), (float)(at / width % height), (float)(at % width)};
        float place[3] = {target[0], target[1], target[2]};
        for (int step = 0; step < WARP_STEPS; step++) {
            float error[3], largest = 0.f;
            for (int axis = 0; axis < 3; axis++) {
                error[axis] = target[axis] - place[axis] - sample(displacement + axis * count, size, place);
                largest = fmaxf(largest, fabsf(error[axis]));
            }
            if (largest < 1e-3f) break;
            for (int axis = 0; axis < 3; axis++) place[axis] += WARP_DAMPING * error[axis];
        }
        out[at] = sample(image, size, place);
    }
}
