// A CUDA backend for a CPU build of torch. Its tensors are ordinary ones that carry the label cuda:0. For each
// kernel it checks the arguments as CUDA would, takes the labels off, runs the CPU's kernel, and puts them back.
#define AT_PER_OPERATOR_HEADERS
#include <ATen/SparseCsrTensorImpl.h>
#include <ATen/SparseTensorImpl.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <set>

extern "C" {
// Copies to the device and their bytes, the same to the host, and other waits for the device.
int64_t pretend_counts[5] = {};
}

namespace {

using at::Tensor;
using Names = std::set<std::string>;
const c10::Device kHost(c10::kCPU), kCard(c10::kCUDA, 0);
enum { kToDevice = 0, kToHost = 2, kWaits = 4 };

// The host reads a value, or learns the size of the result.
const Names kWaiting = {
    "_local_scalar_dense", "_unique", "_unique2", "bincount", "equal", "masked_select", "nonzero",
    "repeat_interleave", "unique_consecutive", "unique_dim"};
// These take their indices, argument 1, from either side.
const Names kIndexing = {"index", "_index_put_impl_"};
// torch has no CUDA kernel for these, or none for integers.
const Names kHostOnly = {"histogram", "_histogramdd_bin_edges", "_histogramdd_from_bin_tensors"};
const Names kProducts = {"addmm", "addmv", "baddbmm", "bmm", "dot", "mm"};

struct Opened : c10::TensorImpl {
  static constexpr auto device = &Opened::device_opt_;
};

void label(const c10::Storage& storage, c10::Device device) {
  storage.unsafeGetStorageImpl()->_mutable_data_ptr_no_checks().unsafe_set_device(device);
}

void label(const Tensor& tensor, c10::Device device) {
  auto* impl = tensor.unsafeGetTensorImpl();
  impl->*Opened::device = device;
  impl->_change_backend_component_keys(device);
  if (auto* csr = dynamic_cast<at::SparseCsrTensorImpl*>(impl)) {
    for (const Tensor& part : {csr->compressed_indices(), csr->plain_indices(), csr->values()}) label(part, device);
  } else if (auto* coo = dynamic_cast<at::SparseTensorImpl*>(impl)) {
    for (const Tensor& part : {coo->indices(), coo->values()}) label(part, device);
  } else if (impl->has_storage()) {
    label(impl->storage(), device);
  }
}

std::vector<Tensor> tensors_in(const c10::IValue& value) {
  std::vector<Tensor> found;
  for (const auto& item : value.isList() ? value.toListRef() : c10::ArrayRef<c10::IValue>(value)) {
    if (item.isTensor() && item.toTensor().defined()) found.push_back(item.toTensor());
  }
  return found;
}

void count_copy(int direction, const Tensor& source) {
  pretend_counts[direction] += 1;
  pretend_counts[direction + 1] += source.nbytes();
}

// The operations that torch.use_deterministic_algorithms lists as refused on CUDA, of those a GNN might use.
bool has_no_deterministic_form(const std::string& name, c10::ArrayRef<c10::IValue> arguments) {
  if (name == "bincount") return !tensors_in(arguments[1]).empty();
  if (name == "cumsum") return arguments[0].toTensor().is_floating_point();
  if (name == "median") return arguments.size() > 1;
  return name == "histc" || name == "put_";
}

void check(const c10::FunctionSchema& schema, c10::ArrayRef<c10::IValue> arguments) {
  const std::string name = schema.name().substr(schema.name().find("::") + 2);
  if (name == "copy_") {
    const Tensor &target = arguments[0].toTensor(), &source = arguments[1].toTensor();
    if (target.is_cuda() != source.is_cuda()) count_copy(target.is_cuda() ? kToDevice : kToHost, source);
    return;
  }
  TORCH_CHECK(!kHostOnly.count(name), name, " is not implemented for CUDA");
  TORCH_CHECK(
      !kProducts.count(name) || arguments[0].toTensor().is_floating_point(),
      name, " is not implemented for integers on CUDA");
  if (at::globalContext().deterministicAlgorithms() && has_no_deterministic_form(name, arguments)) {
    at::globalContext().alertNotDeterministic(name);
  }
  pretend_counts[kWaits] += kWaiting.count(name);
  for (const auto& argument : arguments) {
    TORCH_CHECK(!argument.isGenerator(), "Expected a 'cuda' generator, but found a 'cpu' one, in ", name);
  }
  for (size_t place = 0; place < arguments.size(); place++) {
    const bool is_index = place == 1 && kIndexing.count(name);
    const auto* alias = schema.arguments()[place].alias_info();
    for (const Tensor& tensor : tensors_in(arguments[place])) {
      if (tensor.is_cuda()) {
        pretend_counts[kWaits] += is_index && tensor.scalar_type() == at::kBool;
      } else if (is_index) {
        count_copy(kToDevice, tensor);
      } else {
        TORCH_CHECK(
            tensor.dim() == 0 && !(alias && alias->isWrite()),
            "Expected all tensors to be on the same device, but found cuda:0 and cpu, in ", schema.name());
      }
    }
  }
}

// While it lives, the device's arguments are the host's.
struct Unlabelled {
  std::vector<Tensor> tensors;
  std::vector<c10::Storage> storages;
  std::set<const c10::TensorImpl*> of_the_host;

  explicit Unlabelled(c10::ArrayRef<c10::IValue> arguments) {
    for (const auto& argument : arguments) {
      if (argument.isStorage()) storages.push_back(argument.toStorage());
      for (const Tensor& tensor : tensors_in(argument)) {
        if (tensor.is_cuda()) tensors.push_back(tensor);
        else of_the_host.insert(tensor.unsafeGetTensorImpl());
      }
    }
    // set_ gives a tensor another storage, and views may still hold the old one.
    for (const Tensor& tensor : tensors) {
      if (tensor.has_storage()) storages.push_back(tensor.storage());
    }
    label_all(kHost);
  }
  ~Unlabelled() { label_all(kCard); }

  void label_all(c10::Device device) {
    for (const Tensor& tensor : tensors) label(tensor, device);
    for (const auto& storage : storages) label(storage, device);
  }
};

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& schema = op.schema();
  const size_t count = schema.arguments().size();
  check(schema, torch::jit::last(*stack, count));
  Unlabelled arguments(torch::jit::last(*stack, count));
  for (auto value = stack->end() - count; value != stack->end(); ++value) {
    if (value->isDevice()) *value = kHost;
  }
  at::AutoDispatchBelowADInplaceOrView no_autograd;
  c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  op.callBoxed(stack);
  for (const auto& result : torch::jit::last(*stack, schema.returns().size())) {
    for (const Tensor& tensor : tensors_in(result)) {
      if (!arguments.of_the_host.count(tensor.unsafeGetTensorImpl())) arguments.tensors.push_back(tensor);
    }
  }
}

// One device with one stream, on which everything has always finished.
struct OneCard : c10::impl::NoOpDeviceGuardImpl<c10::kCUDA> {
  c10::Device getDevice() const override { return kCard; }
  c10::Device exchangeDevice(c10::Device) const override { return kCard; }
  c10::Stream getStream(c10::Device) const noexcept override { return c10::Stream(c10::Stream::DEFAULT, kCard); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return getStream(kCard); }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
};

struct Hooks : at::CUDAHooksInterface {
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return false; }
};

}  // namespace

extern "C" void pretend_install() {
  c10::impl::registerDeviceGuard(c10::kCUDA, new OneCard());
  // torch has made its hooks by now, and keeps them for good, so ours take their place in memory.
  static_assert(sizeof(Hooks) == sizeof(at::CUDAHooksInterface));
  new (const_cast<at::CUDAHooksInterface*>(&at::detail::getCUDAHooks())) Hooks();

  using Key = c10::DispatchKey;
  auto& dispatcher = c10::Dispatcher::singleton();
  for (auto [host, card] : {std::pair(Key::CPU, Key::CUDA), {Key::SparseCPU, Key::SparseCUDA},
                            {Key::SparseCsrCPU, Key::SparseCsrCUDA}}) {
    auto* library = new torch::Library(torch::Library::IMPL, "aten", card, __FILE__, __LINE__);
    for (const auto& name : dispatcher.getAllOpNames()) {
      // copy_ has one kernel for all devices, which would look for CUDA's own code.
      const bool copies = card == Key::CUDA && name.name == "aten::copy_" && name.overload_name.empty();
      const auto op = dispatcher.findSchema(name);
      if (op && name.getNamespace() == "aten" && (copies || op->hasKernelForDispatchKey(host))) {
        library->impl(c10::toString(name).c_str(), torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
      }
    }
  }
}
